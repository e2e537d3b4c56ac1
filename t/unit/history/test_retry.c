/* Which errors our own agents try again, and after what waits. */
#include "history/limits.h"
#include "history/retry.h"
#include "support/unit.h"

static void test_each_error_gets_its_wait(void **state) {
    (void)state;
    static const struct {
        tb_turn_error_t error;
        tb_ms_t wait;
    } cases[] = {
        {{.code = 408}, 500},
        {{.code = 429}, 500},
        {{.code = 500}, 500},
        {{529, .retry_after_ms = 1000}, 1000},
        {{429, .retry_after_ms = 60000}, 60000},
        {{429, .retry_after_ms = 60001}, TB_NO_RETRY},
        {{400, .retry_after_ms = 1000}, TB_NO_RETRY},
        {{.code = 501}, TB_NO_RETRY},
        {{.code = 507}, TB_NO_RETRY},
        {{429, .kind = TB_ERROR_CONFIG}, TB_NO_RETRY},
        {{500, .kind = TB_ERROR_INPUT}, TB_NO_RETRY},
        {{400, .kind = TB_ERROR_TOO_LONG}, 0},
        {{500, .kind = TB_ERROR_TOO_LONG}, 500},
        {{429, TB_ERROR_TOO_LONG, .retry_after_ms = 3000}, 3000},
    };
    for (size_t i = 0; i < TB_COUNT(cases); i++)
        assert_int_equal(tb_retries_next(&(tb_retries_t){0}, &cases[i].error), cases[i].wait);
}

static void test_repairs_and_waits_are_counted_apart(void **state) {
    (void)state;
    const tb_turn_error_t repaired = {500, .kind = TB_ERROR_TOO_LONG}, passing = {.code = 529};
    tb_retries_t retries = {0};
    for (int i = 0; i < TB_RETRIES_MAX; i++)
        assert_in_range(tb_retries_next(&retries, &repaired), 500, 2000);
    assert_int_equal(tb_retries_next(&retries, &repaired), TB_NO_RETRY);
    for (int i = 0; i < TB_RETRY_WAITS_MAX; i++)
        assert_int_equal(tb_retries_next(&retries, &passing), 2000);
    assert_int_equal(tb_retries_next(&retries, &passing), TB_NO_RETRY);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        TB_TEST(test_each_error_gets_its_wait),
        TB_TEST(test_repairs_and_waits_are_counted_apart),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
