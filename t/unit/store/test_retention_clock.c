/* Which time counts as idle, when the clock jumps or the machine is off. */
#include "store/retention_clock.h"
#include "support/unit.h"

#define START (20000 * TB_DAY)
#define DAYS 30

static tb_retention_clock_t started(void) {
    tb_retention_clock_t clock = {0};
    assert_int_equal(tb_retention_clock_note(&clock, START, TB_DAY), 0);
    return clock;
}

static void test_time_counts_while_the_machine_is_up(void **state) {
    (void)state;
    tb_retention_clock_t clock = started();
    assert_int_equal(tb_retention_clock_note(&clock, START + 100 * TB_DAY, 101 * TB_DAY), 0);
    assert_int_equal(tb_retention_clock_cutoff(&clock, DAYS), START + 70 * TB_DAY);
}

static void test_a_jump_counts_only_for_what_came_before_it(void **state) {
    (void)state;
    tb_retention_clock_t clock = started();
    const tb_ms_t jump = 999 * TB_DAY;
    for (tb_ms_t days = 0; days < 2 * (tb_ms_t)DAYS; days++) {
        tb_retention_clock_note(&clock, START + jump + days * TB_DAY, (1 + days) * TB_DAY);
        assert_int_equal(tb_retention_clock_cutoff(&clock, DAYS),
                         START + (days - DAYS) * TB_DAY + (days < DAYS ? 0 : jump));
    }
}

static void test_a_jump_that_is_taken_back_leaves_no_gap(void **state) {
    (void)state;
    tb_retention_clock_t clock = started();
    tb_retention_clock_note(&clock, START + 999 * TB_DAY, TB_DAY);
    tb_retention_clock_note(&clock, START, TB_DAY);
    assert_int_equal(tb_retention_clock_cutoff(&clock, DAYS), START - DAYS * TB_DAY);
}

static void test_a_reboot_loses_only_the_time_that_the_machine_was_off(void **state) {
    (void)state;
    tb_retention_clock_t clock = started();
    assert_int_equal(tb_retention_clock_note(&clock, START + TB_SECOND, 0), 0);
    assert_int_equal(tb_retention_clock_note(&clock, START + 3 * TB_DAY, 0),
                     3 * TB_DAY - TB_SECOND);
}

static void test_many_jumps_never_move_the_cutoff(void **state) {
    (void)state;
    tb_retention_clock_t clock = started();
    for (tb_ms_t i = 1; i < 3 * (tb_ms_t)TB_CLOCK_GAPS_MAX; i++) {
        tb_retention_clock_note(&clock, START + i * 7 * TB_DAY, TB_DAY);
        assert_int_equal(tb_retention_clock_cutoff(&clock, DAYS), START - DAYS * TB_DAY);
    }
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_time_counts_while_the_machine_is_up),
        cmocka_unit_test(test_a_jump_counts_only_for_what_came_before_it),
        cmocka_unit_test(test_a_jump_that_is_taken_back_leaves_no_gap),
        cmocka_unit_test(test_a_reboot_loses_only_the_time_that_the_machine_was_off),
        cmocka_unit_test(test_many_jumps_never_move_the_cutoff)};
    return cmocka_run_group_tests(tests, NULL, NULL);
}
