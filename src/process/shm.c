#include "process/shm.h"

#include "core/file.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <sys/stat.h>

int tb_shm_publish(const char *name, tb_str_t bytes, tb_err_t *err) {
    const int fd = memfd_create(name, MFD_CLOEXEC | MFD_ALLOW_SEALING);
    if (fd >= 0 && tb_write_all(fd, bytes) &&
        fcntl(fd, F_ADD_SEALS, F_SEAL_WRITE | F_SEAL_GROW | F_SEAL_SHRINK | F_SEAL_SEAL) == 0)
        return fd;
    tb_err_set_errno(err, "cannot make shared memory");
    tb_close(fd);
    return -1;
}

bool tb_shm_map(int fd, tb_str_t *region, tb_err_t *err) {
    struct stat status;
    void *start = fstat(fd, &status) == 0
                      ? mmap(NULL, (size_t)status.st_size, PROT_READ, MAP_PRIVATE, fd, 0)
                      : MAP_FAILED;
    tb_close(fd);
    if (start == MAP_FAILED)
        return tb_fail_errno(err, "cannot map shared memory");
    *region = (tb_str_t){start, (size_t)status.st_size};
    return true;
}

void tb_shm_unmap(tb_str_t region) {
    if (region.len > 0)
        munmap((void *)region.ptr, region.len);
}
