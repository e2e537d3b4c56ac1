/* A turn's way through its conversation: the queue, the log, retries and restarts. */
#include "core/memory_account.h"
#include "history/limits.h"
#include "support/rig.h"
#include "turn/admission.h"

#include <string.h>

static tb_tool_t hammer = {.name = {"hammer", 6}}, saw = {.name = {"saw", 3}};

static void assert_refused(const rig_agent_t *agent, tb_status_t status, const char *part) {
    assert_heard(agent, tb_pool_printf(rig.pool, "refused(%d) ", (int)status).ptr);
    assert_has(tb_str(agent->cause.text), part);
}

static void test_nothing_leaves_before_it_is_on_disk(void **state) {
    (void)state;
    rig.conf->launcher = TB_LAUNCHER_EXTERNAL;
    strcpy(rig.conf->models[0].launch.job_id, "the operator's Job");
    const rig_agent_t *agent = ASK("user:Hi");
    rig_job_t *job = rig_poll_as("alpha", "the operator's Job", 8, "");
    assert_true(rig_disk_step()); /* The load. */
    assert_false(job->turn_id.hex[0]);
    assert_true(rig_disk_step());
    assert_true(rig_claim(job));
    rig_stream(job, "Yo");
    rig_answer(job, "assistant:Yo");
    assert_heard(agent, "text(Yo) ");
    rig_disk();
    assert_heard(agent, "text(Yo) complete(assistant:Yo) ");
    assert_str(rig_log_kinds("default"), "turn user assistant ");
}

static void test_a_restart_remembers_system_tools_and_model(void **state) {
    (void)state;
    ASK("user:1", .system = TB_STR("S"), .tools = &hammer, .tool_count = 1,
        .model = TB_STR("beta"));
    rig_answer(rig_take("beta"), "assistant:2");
    rig_disk();
    rig_crash();
    ASK("user:3");
    assert_str(tb_buf_str(&rig_take("beta")->prompt),
               "system:S tools:hammer user:1 assistant:2 user:3 ");
}

static void test_system_and_tools_are_logged_only_when_they_change(void **state) {
    (void)state;
    for (int i = 0; i < 2; i++) {
        ASK("user:a", .system = TB_STR("S"), .tools = &hammer, .tool_count = 1);
        rig_serve("assistant:b");
    }
    ASK("user:c", .has_system = true);
    assert_str(rig_serve("assistant:d"),
               "tools:hammer user:a assistant:b user:a assistant:b user:c ");
    assert_str(rig_log_kinds("default"),
               "turn system tools user assistant turn user assistant turn system user assistant ");
}

static void test_a_turn_cut_short_at_any_line_is_ignored(void **state) {
    (void)state;
    for (size_t kept = 0; kept < 5; kept++) {
        const tb_str_t name = tb_pool_printf(rig.pool, "c%zu", kept);
        const rig_agent_t *agent = ASK("user:1|user:2", .conversation = name, .system = TB_STR("S"),
                                       .tools = &hammer, .tool_count = 1, .model = TB_STR("beta"));
        rig_disk_step();
        rig_disk_fails(kept);
        assert_heard(agent, "error(507) ");
        assert_has(tb_str(agent->cause.text), "send this request again");
        ASK("user:3", .conversation = name);
        assert_str(rig_serve("assistant:4"), "user:3 ");
        rig_crash();
        ASK("user:5", .conversation = name);
        assert_str(rig_serve("assistant:6"), "user:3 assistant:4 user:5 ");
    }
}

static void test_an_answer_that_cannot_be_logged_is_an_error(void **state) {
    (void)state;
    const rig_agent_t *first = ASK("user:1"), *second = ASK("");
    rig_answer(rig_take("alpha"), "assistant:lost");
    rig_disk_fails(0);
    assert_heard(first, "error(507) ");
    assert_has(tb_str(first->cause.text), "retry the turn");
    assert_str(rig_serve("assistant:2"), "user:1 ");
    assert_heard(second, "complete(assistant:2) ");
}

static void test_a_request_whose_append_times_out_is_not_called_unstored(void **state) {
    (void)state;
    const rig_agent_t *first = ASK("user:1");
    rig_disk_loads();
    rig_disk_answers_too_late();
    assert_heard(first, "error(507) ");
    assert_has(tb_str(first->cause.text), "it may have been stored, and is then not doubled");
    ASK("user:1");
    assert_str(rig_serve("assistant:2"), "user:1 ");
}

static void test_hanging_up_at_any_step_leaves_the_conversation_working(void **state) {
    (void)state;
    static const char *const logs[] = {
        "",
        "turn user cancelled ",
        "turn user cancelled ",
        "turn user cancelled ",
        "turn user cancelled ",
        "turn user assistant ",
    };
    for (size_t steps = 0; steps < TB_COUNT(logs); steps++) {
        const tb_str_t name = tb_pool_printf(rig.pool, "c%zu", steps);
        rig_agent_t *agent = ASK("user:1", .conversation = name);
        for (size_t i = 0; i < steps && i < 2; i++)
            rig_disk_step();
        rig_job_t *job = steps > 2 ? rig_poll("alpha") : NULL;
        if (steps > 3 && rig_claim(job))
            rig_stream(job, "partial");
        if (steps > 4)
            rig_answer(job, "assistant:2");
        rig_hang_up(agent);
        rig_disk();
        assert_str(rig_log_kinds(name.ptr), logs[steps]);
        if (steps == 3)
            assert_false(rig_claim(job));
        if (steps == 4) {
            assert_true(job->dropped);
            assert_has(tb_buf_str(rig_log(name.ptr)),
                       "\"event\":\"cancelled\",\"text\":\"partial\"");
        }
        ASK("user:3", .conversation = name);
        assert_false(tb_str_has(rig_serve("assistant:4"), "partial"));
    }
}

static void test_a_result_for_an_open_call_goes_first(void **state) {
    (void)state;
    ASK("user:1");
    rig_job_t *job = rig_take("alpha");
    ASK("user:later");
    ASK("result:other:x");
    ASK("result:t1:r");
    rig_answer(job, "call:t1");
    assert_str(rig_serve("assistant:2"), "user:1 call:t1 result:t1:r ");
    assert_has(rig_serve("assistant:3"), "assistant:2 user:later ");
}

static void test_a_repeated_id_replays_also_after_a_restart(void **state) {
    (void)state;
    ASK("user:1", .request_id = TB_STR("r"));
    const rig_agent_t *queued = ASK("user:1", .request_id = TB_STR("r"));
    rig_serve("call:t1");
    rig_crash();
    const rig_agent_t *later = ASK("user:1", .request_id = TB_STR("r"));
    rig_disk();
    assert_heard(queued, "call(t1) text({}) complete(call:t1) ");
    assert_heard(later, "call(t1) text({}) complete(call:t1) ");
    assert_str(rig_log_kinds("default"), "turn user assistant ");
}

static void test_retries_do_not_double_the_messages(void **state) {
    (void)state;
    ASK("user:1", .request_id = TB_STR("r"));
    rig_serve_error(529, TB_ERROR_OTHER);
    ASK("user:1", .request_id = TB_STR("r"));
    assert_str(rig_serve_error(529, TB_ERROR_OTHER), "user:1 ");
    ASK("user:1");
    assert_str(tb_buf_str(&rig_take("alpha")->prompt), "user:1 ");
    rig_crash();
    ASK("user:1");
    assert_str(rig_serve("assistant:2"), "user:1 ");
    const rig_agent_t *agent = ASK("user:1", .request_id = TB_STR("r"));
    assert_heard(agent, "text(2) complete(assistant:2) ");
}

static void test_a_new_id_or_an_answer_makes_equal_messages_new(void **state) {
    (void)state;
    ASK("user:1");
    rig_serve_error(529, TB_ERROR_OTHER);
    ASK("user:1", .request_id = TB_STR("new"));
    assert_str(rig_serve("assistant:2"), "user:1 user:1 ");
    ASK("user:1");
    assert_str(rig_serve("assistant:3"), "user:1 user:1 assistant:2 user:1 ");
}

static void test_an_id_that_another_turn_overtook_is_not_doubled(void **state) {
    (void)state;
    ASK("user:pay", .request_id = TB_STR("a"));
    rig_serve_error(529, TB_ERROR_OTHER);
    ASK("user:other", .request_id = TB_STR("b"));
    rig_serve("assistant:1");
    ASK("user:pay", .request_id = TB_STR("a"));
    assert_str(rig_serve("assistant:2"), "user:pay user:other assistant:1 user:[Continue.] ");
}

static void test_only_the_latest_ids_are_kept(void **state) {
    (void)state;
    for (int i = 0; i <= TB_REQUEST_IDS_KEPT; i++) {
        ASK("", .request_id = tb_pool_printf(rig.pool, "%d", i), .finish = true);
        rig_disk();
    }
    const size_t len = rig_log("default")->len;
    ASK("", .request_id = TB_STR("1"), .finish = true);
    rig_disk();
    assert_int_equal(rig_log("default")->len, len);
    ASK("", .request_id = TB_STR("0"), .finish = true);
    rig_disk();
    assert_true(rig_log("default")->len > len);
}

static void test_refused_content_leaves_and_the_setup_comes_back(void **state) {
    (void)state;
    ASK("user:1", .system = TB_STR("S"), .tools = &hammer, .tool_count = 1);
    rig_serve("call:t1");
    ASK("result:t1:bad|user:bad", .system = TB_STR("bad"), .tools = &saw, .tool_count = 1);
    rig_serve_error(529, TB_ERROR_OTHER);
    ASK("");
    rig_serve_error(400, TB_ERROR_INPUT);
    const char *repaired =
        "system:S tools:hammer user:1 call:t1 "
        "error:t1:The tool ran, but its output was refused. "
        "user:[A message was removed here, because the provider refused its content.] ";
    ASK("");
    assert_str(rig_serve_error(529, TB_ERROR_OTHER), repaired);
    rig_crash();
    ASK("");
    assert_str(rig_serve("assistant:2"), repaired);
}

static void test_finish_logs_and_calls_no_model(void **state) {
    (void)state;
    ASK("user:1");
    rig_serve("call:t1");
    const rig_agent_t *agent = ASK("result:t1:r", .finish = true);
    rig_disk();
    assert_heard(agent, "complete() ");
    ASK("user:2");
    assert_str(rig_serve("assistant:3"), "user:1 call:t1 result:t1:r user:2 ");
}

static void test_a_refused_request_logs_nothing(void **state) {
    (void)state;
    assert_refused(ASK("system:x"), TB_STATUS_INVALID, "messages[0]: unknown role");
    assert_refused(ASK("user:1|result::x"), TB_STATUS_INVALID,
                   "messages[1]: a tool's result needs");
    assert_refused(ASK("user:1", .conversation = TB_STR("../x")), TB_STATUS_INVALID,
                   "conversation must");
    assert_refused(ASK("user:1", .model = TB_STR("gamma")), TB_STATUS_UNKNOWN,
                   "one of: alpha, beta");
    tb_tool_t twins[] = {hammer, hammer};
    assert_refused(ASK("user:1", .tools = twins, .tool_count = 2), TB_STATUS_INVALID,
                   "tools[1]: tools[0]");
    const rig_agent_t *empty = ASK("");
    rig_disk();
    assert_refused(empty, TB_STATUS_INVALID, "the conversation is empty");
    assert_int_equal(rig_log("default")->len, 0);
}

static void test_queues_have_limits(void **state) {
    (void)state;
    rig.conf->turns.max_queued = 1;
    rig.conf->turns.max_open = 3;
    ASK("user:1");
    ASK("user:2");
    assert_refused(ASK("user:3"), TB_STATUS_OVER_LIMIT, "turns.max_queued");
    assert_heard(ASK("user:4", .conversation = TB_STR("b")), "");
    assert_refused(ASK("user:5", .conversation = TB_STR("c")), TB_STATUS_OVER_LIMIT,
                   "turns.max_open");
    assert_heard(rig_reset("default"), "");
}

static void limit_memory(uint32_t mib) {
    rig.conf->max_memory_mib = mib;
    tb_engine_configure(rig.engine, rig.conf);
}

static void test_open_turns_count_as_the_json_that_they_make(void **state) {
    (void)state;
    limit_memory(12);
    const size_t len = TB_MIB;
    tb_block_t nuls = {TB_TEXT, .data = {tb_pool_alloc(rig.pool, len), len}};
    tb_message_t msg = {TB_USER, .blocks = &nuls, .block_count = 1};
    const tb_request_t request = {.messages = &msg, .message_count = 1};
    assert_heard(rig_ask("", request), "");
    assert_refused(rig_ask("", request), TB_STATUS_OVER_LIMIT, "12 MiB");
}

static void test_idle_conversations_give_their_memory_to_new_turns(void **state) {
    (void)state;
    limit_memory(4);
    const size_t len = 3 * TB_MIB;
    tb_block_t text = {TB_TEXT, .data = {memset(tb_pool_alloc(rig.pool, len), 'a', len), len}};
    tb_message_t msg = {TB_USER, .blocks = &text, .block_count = 1};
    rig_ask("", (tb_request_t){.messages = &msg, .message_count = 1});
    rig_serve("assistant:1");
    assert_true(tb_memory_used_for(TB_MEMORY_IDLE_HISTORIES) >= len);

    const rig_agent_t *next =
        rig_ask("", (tb_request_t){TB_STR("b"), .messages = &msg, .message_count = 1});

    assert_heard(next, "");
    assert_int_equal(tb_memory_used_for(TB_MEMORY_IDLE_HISTORIES), 0);
}

static const rig_agent_t *ask_with_mib(const char *conversation, size_t mib) {
    const size_t len = mib * TB_MIB;
    tb_block_t text = {TB_TEXT, .data = {memset(tb_pool_alloc(rig.pool, len), 'a', len), len}};
    tb_message_t msg = {TB_USER, .blocks = &text, .block_count = 1};
    return rig_ask("", (tb_request_t){tb_str(conversation), .messages = &msg, .message_count = 1});
}

static void test_a_large_turn_waits_for_memory_and_a_small_one_passes_it(void **state) {
    (void)state;
    limit_memory(8);
    ask_with_mib("first", 3);
    const rig_agent_t *waiting = ask_with_mib("second", 3);
    rig_job_t *first = rig_take("alpha");
    assert_true(tb_memory_used() > tb_memory_limit());
    assert_refused(ask_with_mib("third", 2), TB_STATUS_OVER_LIMIT, "wait for some");

    ASK("user:small");
    assert_str(rig_serve("assistant:1"), "user:small ");
    const rig_job_t *next = rig_poll("alpha");
    rig_pass(rig.conf->turns.start_timeout);
    assert_false(waiting->ended || next->turn_id.hex[0]);

    rig_answer(first, "assistant:2");
    rig_disk();
    assert_true(next->prompt.len > 3 * TB_MIB);
}

static void test_an_idle_conversation_leaves_memory_and_comes_back(void **state) {
    (void)state;
    ASK("user:1");
    rig_serve("assistant:2");
    rig_pass(rig.conf->history.idle_timeout - 1);
    rig_log("default")->len = 0; /* Shows when the file is read again. */
    ASK("user:3");
    assert_str(rig_serve("assistant:4"), "user:1 assistant:2 user:3 ");
    rig_pass(rig.conf->history.idle_timeout);
    ASK("user:5");
    assert_str(rig_serve("assistant:6"), "user:3 assistant:4 user:5 ");
}

static void test_a_drain_waits_and_then_ends_what_is_left(void **state) {
    (void)state;
    const rig_agent_t *active = ASK("user:1"), *queued = ASK("user:2");
    const rig_job_t *job = rig_take("alpha");
    tb_engine_drain(rig.engine, tb_engine_conf(rig.engine)->grpc.drain_timeout);
    assert_refused(ASK("user:3"), TB_STATUS_UNAVAILABLE, "stopping");
    rig_pass(rig.conf->grpc.drain_timeout);
    assert_false(rig.drained);
    rig_disk();
    assert_true(rig.drained && job->dropped);
    assert_heard(active, "error(503) ");
    assert_refused(queued, TB_STATUS_UNAVAILABLE, "before this turn began");
}

int main(void) {
    const struct CMUnitTest tests[] = {
        RIG_TEST(test_nothing_leaves_before_it_is_on_disk),
        RIG_TEST(test_a_restart_remembers_system_tools_and_model),
        RIG_TEST(test_system_and_tools_are_logged_only_when_they_change),
        RIG_TEST(test_a_turn_cut_short_at_any_line_is_ignored),
        RIG_TEST(test_an_answer_that_cannot_be_logged_is_an_error),
        RIG_TEST(test_a_request_whose_append_times_out_is_not_called_unstored),
        RIG_TEST(test_hanging_up_at_any_step_leaves_the_conversation_working),
        RIG_TEST(test_a_result_for_an_open_call_goes_first),
        RIG_TEST(test_a_repeated_id_replays_also_after_a_restart),
        RIG_TEST(test_retries_do_not_double_the_messages),
        RIG_TEST(test_a_new_id_or_an_answer_makes_equal_messages_new),
        RIG_TEST(test_an_id_that_another_turn_overtook_is_not_doubled),
        RIG_TEST(test_only_the_latest_ids_are_kept),
        RIG_TEST(test_refused_content_leaves_and_the_setup_comes_back),
        RIG_TEST(test_finish_logs_and_calls_no_model),
        RIG_TEST(test_a_refused_request_logs_nothing),
        RIG_TEST(test_queues_have_limits),
        RIG_TEST(test_open_turns_count_as_the_json_that_they_make),
        RIG_TEST(test_idle_conversations_give_their_memory_to_new_turns),
        RIG_TEST(test_a_large_turn_waits_for_memory_and_a_small_one_passes_it),
        RIG_TEST(test_an_idle_conversation_leaves_memory_and_comes_back),
        RIG_TEST(test_a_drain_waits_and_then_ends_what_is_left),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
