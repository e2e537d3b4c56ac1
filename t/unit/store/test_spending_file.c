/* The file of spending, as the log worker writes it. */
#include "store/spending_file.h"
#include "support/unit.h"

#include <stdlib.h>

static tb_ipc_t *const no_server = NULL;

static tb_money_t stored_cost(const tb_test_t *test) {
    tb_spending_table_t *table = tb_spending_table_new();
    assert_true(tb_spending_table_load(table, "spending", tb_test_read(test, TB_SPENDING_FILE),
                                       &(tb_err_t){0}));
    size_t count;
    tb_spending_row_t *rows = tb_spending_table_rows(table, &count);
    tb_money_t sum = 0;
    for (size_t i = 0; i < count; i++)
        sum += rows[i].spending.cost;
    free(rows);
    tb_spending_table_free(table);
    return sum;
}

static void put(tb_spending_file_t *file, tb_spending_change_t change) {
    change.writer = 7;
    tb_str_copy(change.client, sizeof change.client, TB_STR("ci"));
    tb_str_copy(change.model, sizeof change.model, TB_STR("main"));
    tb_spending_file_put(file, &change);
}

static void test_compaction_keeps_sums_reservations_and_what_was_applied(void **state) {
    const tb_test_t *test = *state;
    const uint64_t last = 30000;
    tb_spending_file_t *file = tb_spending_file_new(test->dir, &no_server);
    put(file, (tb_spending_change_t){.number = 1, .is_reservation = true, .spending.cost = 500000});
    for (uint64_t number = 2; number <= last; number++) {
        put(file, (tb_spending_change_t){.number = number, .spending.cost = 1});
        if (number % 1000 == 0)
            tb_spending_file_flush(file);
    }
    tb_spending_file_free(file);
    assert_true(tb_test_read(test, TB_SPENDING_FILE).len <= TB_MIB);
    assert_int_equal(stored_cost(test), 500000 + last - 1);

    for (int restart = 0; restart < 2; restart++) {
        file = tb_spending_file_new(test->dir, &no_server);
        put(file, (tb_spending_change_t){.number = last, .spending.cost = 1});
        put(file, (tb_spending_change_t){.number = last + 1, .settles = 1, .spending.cost = 1});
        tb_spending_file_flush(file);
        tb_spending_file_free(file);
        assert_int_equal(stored_cost(test), last);
    }
}

static void test_merging_spares_the_days_that_a_budget_needs(void **state) {
    (void)state;
    tb_spending_table_t *table = tb_spending_table_new();
    for (uint64_t number = 1; number <= TB_BUDGET_DAYS + 5; number++)
        tb_spending_table_apply(table, &(tb_spending_change_t){.writer = 7,
                                                               .number = number,
                                                               .day = 20000 + (int64_t)number,
                                                               .client = "ci",
                                                               .model = "main",
                                                               .spending.cost = 1});
    tb_spending_table_merge_old_days(table, 10);
    size_t count;
    tb_spending_row_t *rows = tb_spending_table_rows(table, &count);
    assert_int_equal(count, 1 + TB_BUDGET_DAYS);
    assert_int_equal(rows[0].day, TB_MERGED_DAY);
    assert_int_equal(rows[0].spending.cost, 5);
    free(rows);
    tb_spending_table_free(table);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        TB_TEST(test_compaction_keeps_sums_reservations_and_what_was_applied),
        TB_TEST(test_merging_spares_the_days_that_a_budget_needs),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
