/* How much of a history is sent. */
#include "conversation/window.h"
#include "support/rig.h"

#include <string.h>

#define NOTE "user:[Earlier messages were left out, to fit the context window.] "
#define TOO_LONG_NOTE "user:[A message was left out here, because it was too long.] "

static const char *padded(const char *start, size_t len) {
    return tb_pool_printf(rig.pool, "%-*s.", (int)len - 1, start).ptr;
}

static void converse(int rounds) {
    for (int i = 1; i <= rounds; i++) {
        ASK(tb_pool_printf(rig.pool, "user:q%d", i).ptr);
        rig_serve(tb_pool_printf(rig.pool, "assistant:a%d", i).ptr);
    }
}

/* The model takes a token for each byte. */
static tb_str_t serve_counting(const char *answer) {
    rig_job_t *job = rig_take("alpha");
    rig.usage = (tb_usage_t){.input_tokens = job->prompt.len, .output_tokens = strlen(answer)};
    rig_answer(job, answer);
    rig_disk();
    return tb_buf_str(&job->prompt);
}

static void test_a_stated_context_is_kept_in_few_large_steps(void **state) {
    (void)state;
    rig.conf->models[0].context_tokens = 4000;
    tb_str_t before = TB_STR("");
    int moves = 0;
    for (int i = 0; i < 200; i++) {
        if (i % 7 == 0)
            rig_crash();
        ASK(padded(tb_pool_printf(rig.pool, "user:%d", i).ptr, 100), .system = TB_STR("S"));
        const tb_str_t prompt = serve_counting("assistant:fine");
        assert_in_range(prompt.len, i > 30 ? 1200 : 0, 3000);
        if (!tb_str_starts(prompt, before.ptr)) {
            assert_true(tb_str_starts(prompt, "system:S " NOTE "user:"));
            moves++;
        }
        before = tb_pool_copy(rig.pool, prompt);
    }
    assert_in_range(moves, 10, 16);
}

static void test_a_tool_loop_that_outgrows_the_context_keeps_its_task(void **state) {
    (void)state;
    rig.conf->models[0].context_tokens = 2000;
    ASK("user:task");
    serve_counting("call:c0");
    for (int i = 0; i < 60; i++) {
        if (i % 5 == 0)
            rig_crash();
        ASK(padded(tb_pool_printf(rig.pool, "result:c%d:r", i).ptr, 200));
        const tb_str_t prompt = serve_counting(tb_pool_printf(rig.pool, "call:c%d", i + 1).ptr);
        assert_in_range(prompt.len, 0, 1500);
        assert_true(tb_str_starts(prompt, "user:task call:c0 ") ||
                    tb_str_starts(prompt, NOTE "user:task call:"));
        assert_false(tb_str_has(prompt, "[Result of") || tb_str_has(prompt, "error:"));
    }
}

static void test_messages_before_the_first_user_message_leave_together(void **state) {
    (void)state;
    ASK("call:a|result:a:one");
    rig_serve("call:b");
    ASK("result:b:two");
    rig_serve_error(400, TB_ERROR_TOO_LONG);
    ASK("");
    assert_str(rig_serve("assistant:done"), NOTE "call:b result:b:two ");
    ASK("user:q");
    assert_str(rig_serve("assistant:a"), NOTE "call:b result:b:two assistant:done user:q ");
}

static void test_too_long_halves_the_window_for_the_next_turn(void **state) {
    (void)state;
    converse(4);
    const rig_agent_t *agent = ASK("user:q5");
    rig_serve_error(400, TB_ERROR_TOO_LONG);
    assert_int_equal(agent->kind, TB_ERROR_TOO_LONG);
    rig_crash();
    ASK("");
    assert_str(rig_serve("assistant:a5"), NOTE "user:q4 assistant:a4 user:q5 ");
    ASK("user:q6");
    assert_str(rig_serve("assistant:a6"),
               NOTE "user:q4 assistant:a4 user:q5 assistant:a5 user:q6 ");
}

static void test_another_model_gets_the_whole_history(void **state) {
    (void)state;
    converse(1);
    ASK("user:q2");
    rig_serve_error(400, TB_ERROR_TOO_LONG);
    ASK("", .model = TB_STR("beta"));
    assert_str(tb_buf_str(&rig_take("beta")->prompt), "user:q1 assistant:a1 user:q2 ");
}

static void test_a_message_that_is_too_long_alone_costs_no_history(void **state) {
    (void)state;
    converse(2);
    for (int i = 0; i < 5; i++) {
        ASK(padded("user:huge", 1000));
        rig_serve_error(400, TB_ERROR_TOO_LONG);
        const rig_agent_t *retry = ASK("");
        assert_true(tb_str_starts(rig_serve_error(400, TB_ERROR_TOO_LONG), NOTE "user:huge"));
        assert_int_equal(retry->kind, TB_ERROR_INPUT);
    }
    ASK("user:q3");
    assert_str(rig_serve("assistant:a3"),
               "user:q1 assistant:a1 user:q2 assistant:a2 " TOO_LONG_NOTE "user:q3 ");
}

static void test_an_oversized_message_that_is_not_retried_costs_no_history(void **state) {
    (void)state;
    for (int stated = 0; stated < 2; stated++) {
        rig.conf->models[0].context_tokens = stated ? 1000 : 0;
        converse(2);
        ASK(padded("user:huge", 10000));
        rig_serve_error(stated ? 529 : 400, stated ? TB_ERROR_OTHER : TB_ERROR_TOO_LONG);
        ASK("user:q3");
        const char *whole = "user:q1 assistant:a1 user:q2 assistant:a2 " TOO_LONG_NOTE "user:q3 ";
        assert_str(rig_serve_error(529, TB_ERROR_OTHER), whole);
        rig_crash();
        ASK("");
        assert_str(rig_serve("assistant:a3"), whole);
        rig_reset("default");
    }
}

static void test_what_is_not_sent_takes_no_room(void **state) {
    (void)state;
    rig.conf->models[0].context_tokens = 1000;
    rig.usage = (tb_usage_t){.input_tokens = 20, .output_tokens = 900}; /* Hidden reasoning. */
    converse(2);
    ASK(tb_pool_printf(rig.pool, "user:%50000s|user:q3", "").ptr);
    assert_true(tb_str_starts(rig_serve("assistant:a3"), "user:q1 "));
}

static void test_a_reset_does_not_make_a_refused_prompt_permanent(void **state) {
    (void)state;
    ASK("user:q1", .system = TB_STR("S"));
    rig_serve("assistant:a1");
    ASK("user:q2", .system = TB_STR("huge"));
    rig_serve_error(400, TB_ERROR_TOO_LONG);
    rig_reset("default");
    for (int i = 0; i < 6; i++) {
        ASK("user:q3");
        rig_serve_error(400, TB_ERROR_TOO_LONG);
    }
    ASK("user:q3");
    assert_false(tb_str_has(rig_serve("assistant:a3"), "huge"));
}

static void test_no_request_has_more_images_than_providers_take(void **state) {
    (void)state;
    tb_block_t image = {TB_IMAGE, .data = TB_STR("GIF89a\1\0\1\0")};
    tb_message_t msg = {TB_USER, .blocks = &image, .block_count = 1};
    for (int i = 0; i <= TB_WINDOW_IMAGES_MAX; i++) {
        rig_ask("", (tb_request_t){.messages = &msg, .message_count = 1});
        const tb_str_t prompt = rig_serve("assistant:x");
        const size_t images = i < TB_WINDOW_IMAGES_MAX ? (size_t)i + 1 : TB_WINDOW_IMAGES_MAX / 2;
        assert_int_equal(prompt.len + strlen("assistant:x "),
                         images * strlen("user:image/gif assistant:x ") +
                             (i < TB_WINDOW_IMAGES_MAX ? 0 : strlen(NOTE)));
    }
}

static void test_refused_thinking_is_left_out_from_then_on(void **state) {
    (void)state;
    converse(2);
    ASK("user:q3");
    rig_job_t *job = rig_take("alpha");
    assert_int_equal(job->states, 2);
    rig_fail(job, 400, TB_ERROR_THINKING);
    ASK("");
    rig_serve("assistant:a3");
    rig_crash();
    ASK("user:q4");
    assert_int_equal(rig_take("alpha")->states, 1);
}

static void test_a_reset_empties_the_history_and_keeps_the_setup(void **state) {
    (void)state;
    ASK("user:q1", .system = TB_STR("S"));
    rig_job_t *job = rig_take("alpha");
    ASK("user:q2");
    const rig_agent_t *reset = rig_reset("default"), *typo = rig_reset("defualt");
    rig_answer(job, "assistant:a1");
    assert_str(rig_serve("assistant:a2"), "system:S user:q2 ");
    assert_heard(reset, "complete() ");
    assert_has(tb_str(typo->cause.text), "has no history");
    rig_crash();
    ASK("user:q3");
    assert_str(rig_serve("assistant:a3"), "system:S user:q2 assistant:a2 user:q3 ");
}

int main(void) {
    const struct CMUnitTest tests[] = {
        RIG_TEST(test_a_stated_context_is_kept_in_few_large_steps),
        RIG_TEST(test_a_tool_loop_that_outgrows_the_context_keeps_its_task),
        RIG_TEST(test_messages_before_the_first_user_message_leave_together),
        RIG_TEST(test_too_long_halves_the_window_for_the_next_turn),
        RIG_TEST(test_another_model_gets_the_whole_history),
        RIG_TEST(test_a_message_that_is_too_long_alone_costs_no_history),
        RIG_TEST(test_an_oversized_message_that_is_not_retried_costs_no_history),
        RIG_TEST(test_what_is_not_sent_takes_no_room),
        RIG_TEST(test_a_reset_does_not_make_a_refused_prompt_permanent),
        RIG_TEST(test_no_request_has_more_images_than_providers_take),
        RIG_TEST(test_refused_thinking_is_left_out_from_then_on),
        RIG_TEST(test_a_reset_empties_the_history_and_keeps_the_setup),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
