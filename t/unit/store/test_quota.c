/* history.max_mib, over a directory with more files than one append measures. */
#include "store/quota.h"
#include "support/unit.h"

#include <string.h>
#include <unistd.h>

#define LIMIT_MIB 1000 /* So 1 MiB is taken on trust. */
#define FILES 320

/* The last file is sparse. */
static void fill(const tb_test_t *test, size_t mib) {
    const char *path = NULL;
    for (int i = 0; i < FILES; i++)
        path = tb_test_write(test, tb_pool_printf(test->pool, "%d.ndjson", i).ptr, TB_STR(""));
    assert_int_equal(truncate(path, (off_t)(mib * TB_MIB)), 0);
}

static bool take(const tb_test_t *test, tb_quota_t *quota, size_t size) {
    char *line = TB_NEW(test->pool, char, size);
    memset(line, 'x', size);
    return tb_quota_take(quota, test->dir, (tb_str_t){line, size}, &(tb_err_t){0});
}

static void test_the_first_appends_share_the_measuring_and_find_it_full(void **state) {
    fill(*state, LIMIT_MIB);
    tb_quota_t quota = {0};
    tb_quota_set(&quota, LIMIT_MIB);
    size_t taken = 0;
    while (take(*state, &quota, 1))
        taken++;
    assert_in_range(taken, 2, FILES / 16);
    tb_quota_set(&quota, LIMIT_MIB); /* As at a reload. */
    assert_false(take(*state, &quota, 1));
    tb_quota_set(&quota, 0);
    assert_true(take(*state, &quota, 1));
}

static void test_an_append_past_the_trust_has_everything_measured(void **state) {
    fill(*state, LIMIT_MIB - 5);
    tb_quota_t quota = {0};
    tb_quota_set(&quota, LIMIT_MIB);
    assert_true(take(*state, &quota, 2 * TB_MIB));
    assert_false(take(*state, &quota, 4 * TB_MIB));
    tb_quota_set(&quota, LIMIT_MIB - 1);
    assert_false(take(*state, &quota, 3 * TB_MIB));
    tb_quota_set(&quota, 0);
}

static void test_one_that_ends_while_measuring_leaves_no_descriptor(void **state) {
    fill(*state, 0);
    const int lowest = dup(STDERR_FILENO);
    close(lowest);
    tb_quota_t quota = {0};
    tb_quota_set(&quota, LIMIT_MIB);
    assert_true(take(*state, &quota, 1));
    tb_quota_set(&quota, 0);
    assert_int_equal(dup(STDERR_FILENO), lowest);
    close(lowest);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        TB_TEST(test_the_first_appends_share_the_measuring_and_find_it_full),
        TB_TEST(test_an_append_past_the_trust_has_everything_measured),
        TB_TEST(test_one_that_ends_while_measuring_leaves_no_descriptor),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
