/* A turn's way through its model's Job. */
#include "history/limits.h"
#include "support/rig.h"

#include <string.h>

static void test_a_job_is_wanted_on_demand_and_known_by_its_id(void **state) {
    (void)state;
    assert_int_equal(rig_poll("alpha")->refusal, TB_STATUS_DENIED);
    ASK("user:1");
    ASK("user:2", .conversation = TB_STR("b"), .model = TB_STR("beta"));
    rig_disk();
    assert_int_equal(rig_poll_as("alpha", "", 8, "")->refusal, TB_STATUS_DENIED);
    assert_int_equal(rig_poll_as("alpha", rig_wanted("beta").id, 8, "")->refusal, TB_STATUS_DENIED);
    assert_str(tb_buf_str(&rig_poll("alpha")->prompt), "user:1 ");
}

static void test_the_default_model(void **state) {
    (void)state;
    strcpy(rig.conf->models[1].name, "default");
    ASK("user:1");
    rig_take("default");
    strcpy(rig.conf->default_model, "alpha");
    ASK("user:2", .conversation = TB_STR("b"));
    assert_str(tb_buf_str(&rig_take("alpha")->prompt), "user:2 ");
}

static void test_an_unclaimed_turn_is_assigned_again_a_few_times(void **state) {
    (void)state;
    const rig_agent_t *agent = ASK("user:1");
    rig_disk();
    for (int i = 0; i < TB_ASSIGNMENTS_MAX; i++) {
        rig_job_t *job = rig_poll("alpha");
        assert_true(job->turn_id.hex[0]);
        rig_pass(rig.conf->turns.claim_timeout);
        assert_false(rig_claim(job));
    }
    rig_disk();
    assert_heard(agent, "error(502) ");
}

static void test_no_turn_is_lost_when_the_job_idles_out(void **state) {
    (void)state;
    const rig_agent_t *assigned = ASK("user:1"),
                      *waiting = ASK("user:2", .conversation = TB_STR("b"));
    rig_disk();
    for (int i = 0; i <= TB_ASSIGNMENTS_MAX; i++) {
        const tb_job_ref_t leaving = rig_wanted("alpha");
        rig_poll("alpha");
        rig_job_ends(leaving, false);
        assert_string_not_equal(rig_wanted("alpha").id, leaving.id);
    }
    rig_serve("assistant:x");
    rig_serve("assistant:x");
    assert_heard(assigned, "complete(assistant:x) ");
    assert_heard(waiting, "complete(assistant:x) ");
}

static void test_a_job_that_dies_fails_only_what_it_had_begun(void **state) {
    (void)state;
    const rig_agent_t *begun = ASK("user:1"), *next = ASK("user:2", .conversation = TB_STR("b"));
    rig_stream(rig_take("alpha"), "par");
    rig_job_ends(rig_wanted("alpha"), true);
    rig_serve("assistant:x");
    assert_heard(begun, "text(par) error(502) ");
    assert_heard(next, "complete(assistant:x) ");
}

static void test_a_job_that_cannot_start_fails_its_turns(void **state) {
    (void)state;
    const rig_agent_t *first = ASK("user:1");
    rig_disk();
    rig_job_ends(rig_wanted("alpha"), true);
    rig_disk();
    assert_heard(first, "error(503) ");
    assert_false(rig_wanted("alpha").id[0]);

    const rig_agent_t *second = ASK("");
    rig_disk();
    rig_pass(rig.conf->turns.start_timeout - 1);
    rig_job_ends(rig_wanted("alpha"), false);
    rig_pass(1);
    rig_disk();
    assert_heard(second, "error(503) ");
    assert_false(rig_wanted("alpha").id[0]);
}

static void test_a_busy_job_is_not_late(void **state) {
    (void)state;
    rig.conf->models[0].concurrency = 1;
    ASK("user:1");
    const rig_agent_t *second = ASK("user:2", .conversation = TB_STR("b"));
    rig_job_t *running = rig_take("alpha"), *next = rig_poll("alpha");
    rig_pass(3 * rig.conf->turns.start_timeout);
    assert_false(next->turn_id.hex[0]);
    rig_answer(running, "assistant:x");
    assert_str(tb_buf_str(&next->prompt), "user:2 ");
    assert_heard(second, "");
}

static void test_a_job_that_has_room_but_stops_asking_is_replaced(void **state) {
    (void)state;
    const rig_agent_t *first = ASK("user:1");
    rig_job_t *leaving = rig_take("alpha");
    const tb_job_ref_t old = rig_wanted("alpha");
    ASK("user:2", .conversation = TB_STR("b"));
    rig_disk();
    rig_pass(rig.conf->turns.start_timeout);
    assert_string_not_equal(rig_wanted("alpha").id, old.id);
    rig_answer(leaving, "assistant:x");
    assert_str(rig_serve("assistant:y"), "user:2 ");
    assert_heard(first, "complete(assistant:x) ");
}

static void test_a_job_that_misses_a_claim_is_replaced_and_may_be_hung(void **state) {
    (void)state;
    const rig_agent_t *open = ASK("user:1");
    rig_stream(rig_take("alpha"), "par");
    const tb_job_ref_t old = rig_wanted("alpha");
    const rig_agent_t *next = ASK("user:2", .conversation = TB_STR("b"));
    rig_disk();
    rig_poll("alpha");
    rig_pass(rig.conf->turns.claim_timeout);
    assert_string_not_equal(rig_wanted("alpha").id, old.id);
    rig_serve("assistant:y");
    assert_heard(next, "complete(assistant:y) ");
    rig_pass(TB_HUNG_CLAIM_TIMEOUTS * rig.conf->turns.claim_timeout);
    rig_disk();
    assert_heard(open, "text(par) error(502) ");
    assert_has(tb_str(open->cause.text), "has stopped responding");
}

static void test_a_job_that_was_only_slow_keeps_its_turns(void **state) {
    (void)state;
    const rig_agent_t *open = ASK("user:1");
    rig_job_t *slow = rig_take("alpha");
    const tb_job_ref_t old = rig_wanted("alpha");
    ASK("user:2", .conversation = TB_STR("b"));
    rig_disk();
    rig_poll("alpha");
    rig_pass(rig.conf->turns.claim_timeout);
    rig_serve("assistant:y");
    assert_int_equal(rig_poll_as("alpha", old.id, 8, "")->refusal, TB_STATUS_DENIED);
    rig_pass(rig.conf->turns.claim_timeout * TB_HUNG_CLAIM_TIMEOUTS * 2);
    rig_answer(slow, "assistant:x");
    rig_disk();
    assert_heard(open, "complete(assistant:x) ");
}

static void test_an_idle_job_that_does_not_ask_for_a_waiting_turn_is_replaced(void **state) {
    (void)state;
    ASK("user:1");
    rig_serve("assistant:x");
    const tb_job_ref_t old = rig_wanted("alpha");
    ASK("user:2");
    rig_disk();
    rig_pass(rig.conf->turns.claim_timeout - 1);
    assert_string_equal(rig_wanted("alpha").id, old.id);
    rig_pass(1);
    assert_string_not_equal(rig_wanted("alpha").id, old.id);
    assert_str(rig_serve("assistant:y"), "user:1 assistant:x user:2 ");
}

static void test_silence_and_endless_life_both_end_a_turn(void **state) {
    (void)state;
    const tb_ms_t stall = rig.conf->models[0].stall_timeout;
    const rig_agent_t *silent = ASK("user:1"),
                      *endless = ASK("user:2", .conversation = TB_STR("b"));
    const rig_job_t *quiet = rig_take("alpha");
    rig_job_t *alive = rig_take("alpha");
    for (tb_ms_t passed = 0; passed < rig.conf->turns.timeout; passed += stall) {
        assert_int_equal(quiet->dropped, passed > stall);
        tb_result_stream_event(&alive->stream, &(tb_event_t){.type = TB_EVENT_ALIVE});
        rig_pass(stall);
    }
    rig_disk();
    assert_heard(silent, "error(504) ");
    assert_heard(endless, "error(504) ");
    assert_has(tb_str(endless->cause.text), "turns.timeout");
}

static void test_an_answer_without_an_end_is_an_error(void **state) {
    (void)state;
    const rig_agent_t *cut = ASK("user:1"), *unsaid = ASK("");
    tb_result_stream_lost(&rig_take("alpha")->stream);
    tb_result_stream_event(
        &rig_take("alpha")->stream,
        &(tb_event_t){TB_EVENT_COMPLETE, .answer.msg = rig_message("assistant:x")});
    rig_disk();
    assert_heard(cut, "error(502) ");
    assert_heard(unsaid, "error(502) ");
    assert_str(rig_log_kinds("default"), "turn user failed turn failed ");
}

static void test_an_answer_has_a_size_limit(void **state) {
    (void)state;
    const rig_agent_t *agent = ASK("user:1");
    rig_job_t *job = rig_take("alpha");
    tb_result_stream_event(
        &job->stream,
        &(tb_event_t){TB_EVENT_CALL_INPUT,
                      .text = {tb_pool_alloc(rig.pool, TB_ANSWER_MAX + 1), TB_ANSWER_MAX + 1}});
    rig_disk();
    assert_true(job->dropped);
    assert_heard(agent, "error(502) ");
}

static void test_a_job_without_capacity_gets_one_turn_and_claims_by_its_connection(void **state) {
    (void)state;
    ASK("user:1");
    ASK("user:2", .conversation = TB_STR("b"));
    rig_disk();
    rig_job_t *first = rig_poll_as("alpha", rig_wanted("alpha").id, 0, "ipv4:job");
    const rig_job_t *second = rig_poll_as("alpha", rig_wanted("alpha").id, 0, "ipv4:other");
    rig_pass(10 * rig.conf->turns.claim_timeout);
    assert_false(second->turn_id.hex[0]);
    assert_false(tb_dispatcher_claim(tb_engine_dispatcher(rig.engine), TB_STR(""),
                                     TB_STR("ipv4:agent"), &first->stream));
    assert_false(tb_dispatcher_claim(tb_engine_dispatcher(rig.engine), TB_STR(""), TB_STR(""),
                                     &first->stream));
    assert_true(tb_dispatcher_claim(tb_engine_dispatcher(rig.engine), TB_STR(""),
                                    TB_STR("ipv4:job"), &first->stream));
    rig_answer(first, "assistant:x");
    assert_str(tb_buf_str(&second->prompt), "user:2 ");
}

static void test_a_job_without_capacity_that_polls_again_has_given_its_turn_up(void **state) {
    (void)state;
    const rig_agent_t *agent = ASK("user:1");
    ASK("user:2", .conversation = TB_STR("b"));
    rig_disk();
    rig_poll_as("alpha", rig_wanted("alpha").id, 0, "ipv4:job");
    rig_poll_as("alpha", "a stranger's id", 0, "ipv4:job");
    rig_disk();
    assert_heard(agent, "");
    const rig_job_t *again = rig_poll_as("alpha", rig_wanted("alpha").id, 0, "ipv4:job");
    rig_disk();
    assert_heard(agent, "error(502) ");
    assert_int_equal(agent->origin, TB_FROM_TIGHTBEAM);
    assert_str(tb_buf_str(&again->prompt), "user:2 ");
}

static void test_a_job_with_capacity_must_name_its_turn(void **state) {
    (void)state;
    ASK("user:1");
    rig_disk();
    rig_job_t *job = rig_poll_as("alpha", rig_wanted("alpha").id, 1, "ipv4:job");
    assert_false(tb_dispatcher_claim(tb_engine_dispatcher(rig.engine), TB_STR(""),
                                     TB_STR("ipv4:job"), &job->stream));
    assert_true(rig_claim(job));
    assert_false(rig_claim(job));
}

static void test_a_changed_model_keeps_its_job_until_its_turns_end(void **state) {
    (void)state;
    const rig_agent_t *agent = ASK("user:1");
    rig_job_t *old = rig_take("alpha");
    const rig_job_t *idle = rig_poll("alpha");
    tb_engine_configure(rig.engine, rig.conf);
    assert_int_equal(idle->refusal, TB_STATUS_ACCEPTED);
    rig.conf->models[0].max_tokens = 7;
    tb_engine_configure(rig.engine, rig.conf);
    assert_int_equal(idle->refusal, TB_STATUS_DENIED);
    assert_true(rig_wanted("alpha").id[0]);
    rig_answer(old, "assistant:2");
    rig_disk();
    assert_heard(agent, "complete(assistant:2) ");
    assert_false(rig_wanted("alpha").id[0]);
}

static void test_a_removed_model_is_never_replaced_silently(void **state) {
    (void)state;
    const rig_agent_t *waiting = ASK("user:1", .model = TB_STR("beta")), *queued = ASK("user:2");
    rig_disk();
    rig.conf->model_count = 1;
    tb_engine_configure(rig.engine, rig.conf);
    rig_disk();
    assert_heard(waiting, "error(503) ");
    assert_has(tb_str(queued->cause.text), "model has gone: no model is named \"beta\"");
    ASK("", .model = TB_STR("alpha"));
    assert_str(rig_serve("assistant:x"), "user:1 ");
}

int main(void) {
    const struct CMUnitTest tests[] = {
        RIG_TEST(test_a_job_is_wanted_on_demand_and_known_by_its_id),
        RIG_TEST(test_the_default_model),
        RIG_TEST(test_an_unclaimed_turn_is_assigned_again_a_few_times),
        RIG_TEST(test_no_turn_is_lost_when_the_job_idles_out),
        RIG_TEST(test_a_job_that_dies_fails_only_what_it_had_begun),
        RIG_TEST(test_a_job_that_cannot_start_fails_its_turns),
        RIG_TEST(test_a_busy_job_is_not_late),
        RIG_TEST(test_a_job_that_has_room_but_stops_asking_is_replaced),
        RIG_TEST(test_a_job_that_misses_a_claim_is_replaced_and_may_be_hung),
        RIG_TEST(test_a_job_that_was_only_slow_keeps_its_turns),
        RIG_TEST(test_an_idle_job_that_does_not_ask_for_a_waiting_turn_is_replaced),
        RIG_TEST(test_silence_and_endless_life_both_end_a_turn),
        RIG_TEST(test_an_answer_without_an_end_is_an_error),
        RIG_TEST(test_an_answer_has_a_size_limit),
        RIG_TEST(test_a_job_without_capacity_gets_one_turn_and_claims_by_its_connection),
        RIG_TEST(test_a_job_without_capacity_that_polls_again_has_given_its_turn_up),
        RIG_TEST(test_a_job_with_capacity_must_name_its_turn),
        RIG_TEST(test_a_changed_model_keeps_its_job_until_its_turns_end),
        RIG_TEST(test_a_removed_model_is_never_replaced_silently),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
