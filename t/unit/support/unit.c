#include "unit.h"

#include "core/file.h"

#include <fcntl.h>
#include <ftw.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>

int tb_test_setup(void **state) {
    tb_pool_t *pool = tb_pool_new();
    const char *parent = getenv("TMPDIR");
    char *dir = (char *)tb_pool_printf(pool, "%s/tightbeam-XXXXXX", parent ? parent : "/tmp").ptr;
    tb_test_t *test = TB_NEW(pool, tb_test_t, 1);
    *test = (tb_test_t){pool, mkdtemp(dir)};
    *state = test;
    return test->dir ? 0 : -1;
}

static int remove_entry(const char *path, const struct stat *status, int type, struct FTW *place) {
    (void)status, (void)type, (void)place;
    return remove(path);
}

int tb_test_teardown(void **state) {
    const tb_test_t *test = *state;
    const int result = nftw(test->dir, remove_entry, 16, FTW_DEPTH | FTW_PHYS);
    tb_pool_free(test->pool);
    return result;
}

const char *tb_test_path(const tb_test_t *test, const char *name) {
    return tb_pool_printf(test->pool, "%s/%s", test->dir, name).ptr;
}

const char *tb_test_write(const tb_test_t *test, const char *name, tb_str_t bytes) {
    const char *path = tb_test_path(test, name);
    char parent[PATH_MAX];
    tb_path_parent(parent, path);
    assert_true(tb_dir_make(parent, &(tb_err_t){0}));
    const int fd = open(path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0600);
    assert_true(tb_write_all(fd, bytes));
    tb_close(fd);
    return path;
}

tb_str_t tb_test_read(const tb_test_t *test, const char *name) {
    tb_buf_t bytes = {0};
    assert_true(tb_file_read(tb_test_path(test, name), 64 * TB_MIB, &bytes, &(tb_err_t){0}));
    const tb_str_t copy = tb_pool_copy(test->pool, tb_buf_str(&bytes));
    tb_buf_free(&bytes);
    return copy;
}

void tb_test_assert_str(tb_str_t actual, const char *expected, bool whole, const char *file,
                        int line) {
    if (whole ? tb_str_is(actual, expected) : tb_str_has(actual, expected))
        return;
    print_error("got    \"%.*s\"\n%s \"%s\"\n", TB_FMT(actual), whole ? "wanted" : "lacks ",
                expected);
    _fail(file, line);
}
