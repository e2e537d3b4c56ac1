/* Daily budgets, and the ledger that keeps them. */
#include "support/rig.h"

#include <stdio.h>

static uint64_t spent_today(void) {
    return tb_engine_model_stats(rig.engine, &rig.conf->models[0]).tokens_today;
}

static void test_a_spent_budget_holds_until_midnight_also_after_a_restart(void **state) {
    (void)state;
    rig.conf->models[0].daily_tokens = 100;
    rig.usage = (tb_usage_t){.input_tokens = 40, .output_tokens = 10};
    for (int i = 0; i < 2; i++) {
        ASK("user:1");
        rig_serve("assistant:2");
    }
    rig_crash();
    const rig_agent_t *agent = ASK("user:3");
    rig_disk();
    assert_heard(agent, "error(429) ");
    assert_has(tb_str(agent->cause.text), "wait until 1970-01-02T00:00:00Z");
    assert_int_equal(agent->retry_after_ms, TB_DAY - rig.now);
    assert_false(rig_wanted("alpha").id[0]);
    rig_pass(agent->retry_after_ms);
    ASK("");
    assert_has(rig_serve("assistant:4"), "assistant:2 user:3 ");
    assert_int_equal(spent_today(), 50);
}

static void test_a_days_total_outlasts_a_clock_that_jumps_past_midnight_and_back(void **state) {
    (void)state;
    tb_budgets_t *budgets = tb_engine_budgets(rig.engine);
    tb_budget_charge(budgets, "alpha", 70);
    rig.now += TB_DAY;
    tb_budget_charge(budgets, "alpha", 5);
    assert_int_equal(spent_today(), 5);
    rig.now -= TB_DAY;
    assert_int_equal(spent_today(), 70);
}

static void test_the_ledger_keeps_a_total_that_a_later_day_follows(void **state) {
    const tb_test_t *test = *state;
    tb_budget_file_t *ledger = tb_budget_file_open(test->dir);
    tb_budget_file_put(ledger, &(tb_spent_t){"a", .day = 2, .tokens = 70});
    for (int64_t day = 3; day < 2 + TB_MODEL_DAYS; day++)
        tb_budget_file_put(ledger, &(tb_spent_t){"a", .day = day, .tokens = 5});
    tb_budget_file_flush(ledger);
    tb_budget_file_close(ledger);
    ledger = tb_budget_file_open(test->dir);
    size_t count;
    assert_int_equal(tb_budget_file_totals(ledger, &count)[0].tokens, 70);
    tb_budget_file_put(ledger, &(tb_spent_t){"a", .day = 99, .tokens = 1});
    assert_int_equal(tb_budget_file_totals(ledger, &count)[0].day, 99);
    assert_int_equal(count, TB_MODEL_DAYS);
    tb_budget_file_close(ledger);
}

static void test_a_turn_that_waited_is_checked_again(void **state) {
    (void)state;
    rig.conf->models[0].daily_tokens = 1;
    ASK("user:1");
    const rig_agent_t *second = ASK("user:2", .conversation = TB_STR("b"));
    rig_serve("assistant:x");
    assert_false(rig_poll("alpha")->turn_id.hex[0]);
    rig_disk();
    assert_heard(second, "error(429) ");
}

static void test_turns_without_an_answer_count_unless_they_were_refused(void **state) {
    (void)state;
    ASK(tb_pool_printf(rig.pool, "user:%0288d", 0).ptr);
    rig_serve_error(429, TB_ERROR_OTHER);
    assert_int_equal(spent_today(), 0);
    ASK("");
    rig_serve_error(502, TB_ERROR_OTHER);
    assert_int_equal(spent_today(), 100);
    rig_agent_t *agent = ASK("");
    rig_stream(rig_take("alpha"), "123456");
    rig_hang_up(agent);
    rig_disk();
    assert_int_equal(spent_today(), 202);
    assert_has(tb_buf_str(rig_log("default")), "\"text\":\"123456\",\"estimated_tokens\":102");
}

static void test_the_ledger_keeps_each_models_latest_total(void **state) {
    const tb_test_t *test = *state;
    tb_test_write(test, "budgets.jsonl",
                  TB_STR("{\"day\":\"1970-01-02\",\"model\":\"old\",\"tokens\":1}\n"
                         "{\"day\":\"1970-01-03\",\"model\":\"a\",\"tokens\":5}\r\n"
                         "{\"day\":\"1970-01-03\",\"model\":\"a\",\"tokens\":7}\n{\"day\":\"19"));
    tb_budget_file_t *ledger = tb_budget_file_open(test->dir);
    tb_budget_file_put(ledger, &(tb_spent_t){"a", .day = 2, .tokens = 6});
    tb_budget_file_put(ledger, &(tb_spent_t){"b", .day = 2, .tokens = 1});
    tb_budget_file_flush(ledger);
    tb_budget_file_put(ledger, &(tb_spent_t){"b", .day = 2, .tokens = 2});
    tb_budget_file_flush(ledger);
    tb_budget_file_close(ledger);
    assert_str(tb_test_read(test, "budgets.jsonl"),
               "{\"day\":\"1970-01-02\",\"model\":\"old\",\"tokens\":1}\n"
               "{\"day\":\"1970-01-03\",\"model\":\"a\",\"tokens\":7}\n"
               "{\"day\":\"1970-01-03\",\"model\":\"b\",\"tokens\":1}\n"
               "{\"day\":\"1970-01-03\",\"model\":\"b\",\"tokens\":2}\n");
}

static void test_a_later_day_displaces_no_total_until_the_ledger_is_full(void **state) {
    const tb_test_t *test = *state;
    tb_budget_file_t *ledger = tb_budget_file_open(test->dir);
    tb_budget_file_put(ledger, &(tb_spent_t){"today", .day = 2, .tokens = 5});
    tb_budget_file_put(ledger, &(tb_spent_t){"oldest", .day = 1, .tokens = 5});
    size_t count = 2, before;
    const tb_spent_t *totals;
    do {
        tb_spent_t ahead = {.day = 3, .tokens = 1};
        snprintf(ahead.model, sizeof ahead.model, "ahead%zu", before = count);
        tb_budget_file_put(ledger, &ahead);
        totals = tb_budget_file_totals(ledger, &count);
    } while (count > before);
    assert_true(count > TB_MODELS_MAX);
    assert_string_equal(totals[0].model, "today");
    assert_int_equal(totals[1].day, 3);
    tb_budget_file_close(ledger);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        RIG_TEST(test_a_spent_budget_holds_until_midnight_also_after_a_restart),
        RIG_TEST(test_a_days_total_outlasts_a_clock_that_jumps_past_midnight_and_back),
        TB_TEST(test_the_ledger_keeps_a_total_that_a_later_day_follows),
        RIG_TEST(test_a_turn_that_waited_is_checked_again),
        RIG_TEST(test_turns_without_an_answer_count_unless_they_were_refused),
        TB_TEST(test_the_ledger_keeps_each_models_latest_total),
        TB_TEST(test_a_later_day_displaces_no_total_until_the_ledger_is_full),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
