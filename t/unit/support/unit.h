/* cmocka, and what most unit tests need beside it. */
#pragma once

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include "core/pool.h"

/* A test's `*state`: a pool and an empty directory, both gone afterwards. */
typedef struct {
    tb_pool_t *pool;
    const char *dir;
} tb_test_t;

int tb_test_setup(void **state);
int tb_test_teardown(void **state);
#define TB_TEST(function) cmocka_unit_test_setup_teardown(function, tb_test_setup, tb_test_teardown)

/* `name` is relative to the test's directory. Results lie in its pool. */
const char *tb_test_path(const tb_test_t *test, const char *name);
const char *tb_test_write(const tb_test_t *test, const char *name, tb_str_t bytes); /* Its path. */
tb_str_t tb_test_read(const tb_test_t *test, const char *name);

#define assert_str(actual, expected) tb_test_assert_str(actual, expected, true, __FILE__, __LINE__)
#define assert_has(actual, part) tb_test_assert_str(actual, part, false, __FILE__, __LINE__)
void tb_test_assert_str(tb_str_t actual, const char *expected, bool whole, const char *file,
                        int line);
