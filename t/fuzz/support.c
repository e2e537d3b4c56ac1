#include "support.h"

#include "core/log.h"
#include "core/loop.h"

#include <ftw.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>

void broken(const char *file, int line, const char *condition) {
    fprintf(stderr, "%s:%d: does not hold: %s\n", file, line, condition);
    abort();
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    if (size == 0)
        return 0;
    tb_log_set_level(TB_ERROR);
    tb_pool_t *pool = tb_pool_new();
    fuzz(pool, (uint8_t)(data[0] - '0'), (tb_str_t){(const char *)data + 1, size - 1});
    tb_pool_free(pool);
    return 0;
}

tb_str_t take(tb_str_t *input, size_t size) {
    const tb_str_t piece = {input->ptr, size < input->len ? size : input->len};
    *input = tb_str_skip(*input, piece.len);
    return piece;
}

tb_str_t take_few(tb_str_t *input) {
    return take(input, 1 + (uint8_t)input->ptr[0] % 13 + input->len / 64);
}

tb_str_t take_all(tb_str_t *input) {
    return take(input, input->len);
}

void require_same_in_pieces(void (*parse)(tb_str_t input, cutter_t *cut, tb_buf_t *seen),
                            tb_str_t input) {
    tb_buf_t whole = {0}, pieces = {0};
    parse(input, take_all, &whole);
    parse(input, take_few, &pieces);
    REQUIRE(tb_str_eq(tb_buf_str(&whole), tb_buf_str(&pieces)));
    tb_buf_free(&whole);
    tb_buf_free(&pieces);
}

void note(tb_buf_t *seen, int kind, tb_str_t bytes) {
    tb_buf_add(seen, TB_BYTES_OF(kind));
    tb_buf_add(seen, TB_BYTES_OF(bytes.len));
    tb_buf_add(seen, bytes);
}

bool is_json(tb_str_t text) {
    return tb_json_is_valid(text) && tb_utf8_valid(text);
}

void run_loop(void) {
    event_base_loop(tb_loop(), EVLOOP_NONBLOCK);
}

void open_pair(int fds[2]) {
    REQUIRE(socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, fds) == 0);
}

void send_pieces(int fd, tb_str_t input, cutter_t *cut) {
    while (input.len > 0) {
        const tb_str_t piece = cut(&input);
        if (send(fd, piece.ptr, piece.len, MSG_NOSIGNAL) != (ssize_t)piece.len)
            return;
        run_loop();
    }
}

static char dir[PATH_MAX];

static int remove_inner(const char *path, const struct stat *status, int type, struct FTW *place) {
    (void)status, (void)type;
    return place->level > 0 ? remove(path) : 0;
}

static void remove_dir(void) {
    rmdir(empty_dir());
}

const char *empty_dir(void) {
    if (!dir[0]) {
        const char *parent = getenv("TMPDIR");
        snprintf(dir, sizeof dir, "%s/tightbeam-fuzz-XXXXXX", parent ? parent : "/tmp");
        REQUIRE(mkdtemp(dir) && atexit(remove_dir) == 0);
    }
    REQUIRE(nftw(dir, remove_inner, 8, FTW_DEPTH | FTW_PHYS) == 0);
    return dir;
}

/* Syncs would take most of the time of a target that writes files. */
WRAP(int, fsync, int fd) {
    return fd < 0 ? -1 : 0;
}

WRAP(int, fdatasync, int fd) {
    return wrap_fsync(fd);
}
