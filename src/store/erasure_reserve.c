#include "store/erasure_reserve.h"

#include "core/file.h"

#include <fcntl.h>

#define RESERVE_SIZE ((off_t)(256 * TB_KIB))
#define PIECE_SIZE ((off_t)(32 * TB_KIB))

static struct {
    int fd;
    off_t size;
} reserve = {.fd = -1};

void tb_erasure_reserve_fill(const char *dir) {
    if (reserve.fd < 0)
        reserve.fd = open(dir, O_WRONLY | O_TMPFILE | O_CLOEXEC, 0600);
    while (reserve.fd >= 0 && reserve.size < RESERVE_SIZE &&
           fallocate(reserve.fd, 0, reserve.size, PIECE_SIZE) == 0)
        reserve.size += PIECE_SIZE;
}

void tb_erasure_reserve_release(void) {
    tb_close(reserve.fd);
    reserve.fd = -1;
    reserve.size = 0;
}
