/* Several agents in one conversation, and the router that picks among them. */
#include "support/rig.h"

#define ROUTER .agent = TB_STR("router")

static tb_tool_t hammer = {.name = {"hammer", 6}};

static void test_names_appear_once_two_agents_have_spoken(void **state) {
    (void)state;
    ASK("user:1", .agent = TB_STR("coder"));
    rig_serve("call:t");
    ASK("result:t:r", .agent = TB_STR("coder"));
    rig_serve("assistant:2");
    ASK("user:3", .agent = TB_STR("writer"));
    assert_str(rig_serve("assistant:4"), "user:1 call:t result:t:r assistant:2 user:3 ");
    ASK("user:5");
    assert_str(rig_serve("assistant:6"), "user:1 call:t result:t:r assistant:[coder]: 2 user:3 "
                                         "assistant:[writer]: 4 user:5 ");
    assert_false(tb_str_has(tb_buf_str(rig_log("default")), "]: "));
}

static void test_the_router_leaves_only_its_messages_behind(void **state) {
    (void)state;
    ASK("user:1", .system = TB_STR("S"), .tools = &hammer, .tool_count = 1);
    rig_serve("assistant:2");
    const rig_agent_t *router =
        ASK("user:3", ROUTER, .system = TB_STR("pick"), .model = TB_STR("beta"));
    rig_job_t *job = rig_take("beta");
    assert_str(tb_buf_str(&job->prompt), "system:pick user:1 assistant:2 user:3 ");
    rig_answer(job, "assistant:coder");
    rig_disk();
    assert_heard(router, "complete(assistant:coder) ");
    assert_str(rig_log_kinds("default.router"), "assistant ");
    rig_crash();
    ASK("");
    assert_str(rig_serve("assistant:4"), "system:S tools:hammer user:1 assistant:2 user:3 ");
}

static void test_the_router_gets_the_tools_that_it_brings(void **state) {
    (void)state;
    ASK("user:1", .tools = &hammer, .tool_count = 1, .finish = true);
    ASK("", ROUTER, .tools = &hammer, .tool_count = 1);
    assert_str(rig_serve("assistant:coder"), "tools:hammer user:1 ");
}

static void test_a_routers_id_replays_its_own_answer(void **state) {
    (void)state;
    ASK("user:1", ROUTER, .request_id = TB_STR("r"));
    rig_serve("assistant:coder");
    ASK("", .request_id = TB_STR("a"));
    rig_serve("assistant:2");
    for (int restarts = 0; restarts < 2; restarts++, rig_crash()) {
        const rig_agent_t *router = ASK("user:1", ROUTER, .request_id = TB_STR("r"));
        const rig_agent_t *agent = ASK("", .request_id = TB_STR("a"));
        rig_disk();
        assert_heard(router, "text(coder) complete(assistant:coder) ");
        assert_heard(agent, "text(2) complete(assistant:2) ");
    }
}

static void test_a_small_router_does_not_narrow_the_agents_window(void **state) {
    (void)state;
    rig.conf->models[1].context_tokens = 8;
    ASK("user:1");
    rig_serve("assistant:2");
    ASK("user:3", ROUTER, .model = TB_STR("beta"));
    rig_job_t *job = rig_take("beta");
    assert_false(tb_str_has(tb_buf_str(&job->prompt), "user:1"));
    rig_answer(job, "assistant:coder");
    ASK("");
    assert_str(rig_serve("assistant:4"), "user:1 assistant:2 user:3 ");
}

static void test_too_long_is_repaired_for_the_routers_next_message(void **state) {
    (void)state;
    ASK("user:1|assistant:2|user:3|assistant:4|user:5");
    rig_serve("assistant:6");
    ASK("user:7", ROUTER);
    rig_serve_error(400, TB_ERROR_TOO_LONG);
    ASK("user:8", ROUTER);
    assert_false(tb_str_has(rig_serve("assistant:coder"), "user:3"));
    ASK("");
    assert_true(tb_str_starts(rig_serve("assistant:9"), "user:1 "));
}

static void
test_a_turn_that_lost_its_first_line_counts_as_an_agents_only_by_its_answer(void **state) {
    (void)state;
    tb_buf_puts(rig_log("default"),
                "{\"event\":\"system\",\"text\":\"S\",\"turn\":1}\n"
                "{\"role\":\"assistant\",\"stop_reason\":\"end_turn\",\"turn\":1}\n"
                "{\"event\":\"system\",\"text\":\"pick\",\"turn\":2}\n");
    ASK("user:1");
    assert_true(tb_str_starts(rig_serve("assistant:2"), "system:S "));
}

static void test_a_routers_log_that_cannot_be_read_stops_only_the_router(void **state) {
    (void)state;
    const rig_agent_t *router = ASK("user:1", ROUTER);
    ASK("user:2");
    rig_disk_step();
    rig_disk_fails(0);
    assert_has(tb_buf_str(&router->heard), "refused");
    assert_str(rig_serve("assistant:3"), "user:2 ");
}

int main(void) {
    const struct CMUnitTest tests[] = {
        RIG_TEST(test_names_appear_once_two_agents_have_spoken),
        RIG_TEST(test_the_router_leaves_only_its_messages_behind),
        RIG_TEST(test_the_router_gets_the_tools_that_it_brings),
        RIG_TEST(test_a_routers_id_replays_its_own_answer),
        RIG_TEST(test_a_small_router_does_not_narrow_the_agents_window),
        RIG_TEST(test_too_long_is_repaired_for_the_routers_next_message),
        RIG_TEST(test_a_turn_that_lost_its_first_line_counts_as_an_agents_only_by_its_answer),
        RIG_TEST(test_a_routers_log_that_cannot_be_read_stops_only_the_router),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
