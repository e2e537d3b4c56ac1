/* What is sent after refusals, in cases that t/property/test_recovery.py does not draw. */
#include "support/rig.h"

#define EXCHANGES "user:q1 assistant:a1 user:q2 assistant:a2 "
#define TRIES_MAX 7

static tb_tool_t good = {{"good", 4}, .parameters = {"{}", 2}};
static tb_tool_t bad = {{"bad", 3}, .parameters = {"{}", 2}};

static void converse(void) {
    ASK("user:q1");
    rig_serve("assistant:a1");
    ASK("user:q2");
    rig_serve("assistant:a2");
}

/* Runs alpha's next turn, which is refused if it has "bad" in it. Returns the request if it is
 * answered, else an empty string. */
static tb_str_t serve_unless_bad(tb_error_kind_t kind) {
    rig_job_t *job = rig_take("alpha");
    const tb_str_t request = tb_buf_str(&job->prompt);
    const bool is_bad = tb_str_has(request, "bad");
    if (is_bad)
        rig_fail(job, 400, kind);
    else
        rig_answer(job, "assistant:ok");
    rig_disk();
    return is_bad ? TB_STR("") : request;
}

/* Sends messages until alpha has answered that many, and returns the last request. */
static tb_str_t chat(int answers, tb_error_kind_t kind) {
    tb_str_t request = {0};
    for (int failures = 0; answers > 0; answers -= request.len > 0) {
        ASK("user:fine", .model = TB_STR("alpha"),
            .request_id = tb_pool_printf(rig.pool, "%d-%zu", answers, rig_log("default")->len));
        request = serve_unless_bad(kind);
        failures = request.len > 0 ? 0 : failures + 1;
        assert_true(failures < TRIES_MAX);
    }
    return request;
}

static void test_a_refused_tool_does_not_cost_the_system_prompt(void **state) {
    (void)state;
    ASK("user:q1", .system = TB_STR("S"), .tools = &bad, .tool_count = 1);
    serve_unless_bad(TB_ERROR_OTHER);
    assert_true(tb_str_starts(chat(8, TB_ERROR_OTHER), "system:S user:[The newest system prompt"));
    ASK("user:q2", .tools = &good, .tool_count = 1);
    assert_true(tb_str_starts(rig_serve("assistant:a2"), "system:S tools:good user:q1 "));
}

static void test_another_models_answer_does_not_clear_a_refused_message_or_tool(void **state) {
    (void)state;
    converse();
    ASK("user:bad", .tools = &bad, .tool_count = 1);
    serve_unless_bad(TB_ERROR_OTHER);
    ASK("", .model = TB_STR("beta"));
    rig_answer(rig_take("beta"), "assistant:from beta");
    rig_disk();
    assert_has(chat(10, TB_ERROR_OTHER), EXCHANGES);
}

static void test_a_filtered_message_after_a_long_run_of_them_costs_no_history(void **state) {
    (void)state;
    converse();
    for (int i = 0; i < 6; i++) {
        ASK("user:bad");
        serve_unless_bad(TB_ERROR_INPUT);
    }
    chat(1, TB_ERROR_INPUT);
    ASK("user:bad");
    serve_unless_bad(TB_ERROR_INPUT);
    const rig_agent_t *harmless = ASK("user:harmless");
    serve_unless_bad(TB_ERROR_INPUT);
    assert_int_equal(harmless->kind, TB_ERROR_OTHER);
    assert_true(tb_str_starts(chat(1, TB_ERROR_INPUT), EXCHANGES));
    assert_true(tb_str_starts(chat(4, TB_ERROR_INPUT), EXCHANGES));
}

static void test_a_message_is_not_too_long_if_a_longer_request_was_answered(void **state) {
    (void)state;
    converse();
    const rig_agent_t *agent = ASK("user:q3");
    rig_serve_error(400, TB_ERROR_TOO_LONG);
    while (agent->kind == TB_ERROR_TOO_LONG) {
        agent = ASK("");
        rig_serve_error(400, TB_ERROR_TOO_LONG);
    }
    const rig_agent_t *retry = ASK("");
    assert_false(tb_str_has(rig_log_kinds("default"), "dropped"));
    assert_str(rig_serve("assistant:a3"), EXCHANGES "user:q3 ");
    assert_false(tb_str_has(tb_str(retry->notice.text), "for this model"));
}

/* Returns whether any request was cut back. */
static bool fail_with_a_wait(tb_ms_t waited) {
    converse();
    for (int i = 0; i < TRIES_MAX; i++) {
        ASK("user:q3");
        rig_job_t *job = rig_take("alpha");
        const tb_turn_error_t error = {429, .origin = TB_FROM_PROVIDER, .retry_after_ms = 1000};
        tb_result_stream_event(&job->stream, &(tb_event_t){TB_EVENT_ERROR, .error = error});
        rig_disk();
        rig_pass(waited);
    }
    return tb_str_has(rig_log_kinds("default"), "cutback");
}

static void test_a_wait_that_is_not_kept_starts_no_trial(void **state) {
    (void)state;
    assert_false(fail_with_a_wait(999));
}

static void test_a_wait_that_does_not_help_starts_the_trials(void **state) {
    (void)state;
    assert_true(fail_with_a_wait(1000));
}

int main(void) {
    const struct CMUnitTest tests[] = {
        RIG_TEST(test_a_refused_tool_does_not_cost_the_system_prompt),
        RIG_TEST(test_another_models_answer_does_not_clear_a_refused_message_or_tool),
        RIG_TEST(test_a_filtered_message_after_a_long_run_of_them_costs_no_history),
        RIG_TEST(test_a_message_is_not_too_long_if_a_longer_request_was_answered),
        RIG_TEST(test_a_wait_that_is_not_kept_starts_no_trial),
        RIG_TEST(test_a_wait_that_does_not_help_starts_the_trials),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
