#include "core/log_limiter.h"
#include "support/unit.h"

#include <fcntl.h>
#include <unistd.h>

/* Sends stderr to the file "log", and returns a descriptor for what it was. */
static int capture(const tb_test_t *test) {
    const int saved = dup(STDERR_FILENO);
    const int file = open(tb_test_path(test, "log"), O_WRONLY | O_CREAT, 0600);
    dup2(file, STDERR_FILENO);
    close(file);
    return saved;
}

static size_t count_lines(const tb_test_t *test, const char *part) {
    size_t count = 0;
    tb_str_t rest = tb_test_read(test, "log");
    for (tb_str_t line; tb_str_next_line(&rest, &line);)
        count += tb_str_has(line, part);
    return count;
}

static void restore(int saved) {
    dup2(saved, STDERR_FILENO);
    close(saved);
}

static void a_flood_is_counted_when_its_period_is_over(void **state) {
    const int saved = capture(*state);
    tb_log_limiter_t *limiter = tb_log_limiter_new();
    tb_ms_t due = 0;
    for (int i = 0; i < TB_LOG_LINES_PER_PERIOD + 7; i++)
        due = tb_log_limiter_warn(limiter, 5 + i, "floods", "water");
    tb_log_limiter_warn(limiter, 100, "fires", "smoke");
    const tb_ms_t still_due = tb_log_limiter_tick(limiter, due - 1);
    const size_t early_reports = count_lines(*state, "left out");
    const tb_ms_t due_afterwards = tb_log_limiter_tick(limiter, due);
    const size_t reports = count_lines(*state, "left out 7 more lines about floods");
    tb_log_limiter_warn(limiter, due, "floods", "water");
    tb_log_limiter_free(limiter);
    restore(saved);

    assert_true(due == 5 + TB_LOG_PERIOD && still_due == due && due_afterwards == INT64_MAX);
    assert_int_equal(early_reports, 0);
    assert_int_equal(reports, 1);
    assert_int_equal(count_lines(*state, "water"), TB_LOG_LINES_PER_PERIOD + 1);
    assert_int_equal(count_lines(*state, "smoke"), 1);
}

static void sorts_past_the_limit_share_one_allowance(void **state) {
    const tb_test_t *test = *state;
    const int saved = capture(test);
    tb_log_limiter_t *limiter = tb_log_limiter_new();
    for (int i = 0; i < TB_LOG_SORTS_MAX + TB_LOG_LINES_PER_PERIOD + 3; i++)
        tb_log_limiter_warn(limiter, 0, tb_pool_printf(test->pool, "sort %d", i).ptr, "text");
    tb_log_limiter_free(limiter);
    restore(saved);

    assert_int_equal(count_lines(test, "text"), TB_LOG_SORTS_MAX + TB_LOG_LINES_PER_PERIOD);
    assert_int_equal(count_lines(test, "left out 3 more lines about other matters"), 1);
}

int main(void) {
    const struct CMUnitTest tests[] = {TB_TEST(a_flood_is_counted_when_its_period_is_over),
                                       TB_TEST(sorts_past_the_limit_share_one_allowance)};
    return cmocka_run_group_tests(tests, NULL, NULL);
}
