/* Turns that wait for the database to grant them a place. */
#include "support/rig.h"

#include <stdlib.h>

static tb_conf_t *shared_conf;

static int setup(void **state) {
    rig_setup(state);
    const tb_client_conf_t client = {TB_DEFAULT_CLIENT, .concurrency = {true, 1}};
    shared_conf = tb_conf_with_clients(rig.conf, &client, 1);
    strcpy(shared_conf->history.postgres_file, "postgres");
    tb_engine_configure(rig.engine, shared_conf);
    return 0;
}

static int teardown(void **state) {
    rig_teardown(state);
    free(shared_conf);
    return 0;
}

static void decide(uint64_t number, tb_place_outcome_t outcome) {
    tb_turns_place_decided(tb_engine_turns(rig.engine), number,
                           &(tb_place_decision_t){outcome, .wait = 7000, .cause = {"it is away"}});
}

static void assert_refused(const rig_agent_t *agent, tb_status_t status, const char *part) {
    assert_heard(agent, tb_pool_printf(rig.pool, "refused(%d) ", (int)status).ptr);
    assert_has(tb_str(agent->cause.text), part);
}

static void
test_a_turn_begins_with_its_place_and_frees_it_before_its_ending_is_stored(void **state) {
    (void)state;
    const rig_agent_t *agent = ASK("user:Hi");
    assert_false(rig_disk_step());
    assert_int_equal(tb_turns_in_conversation(tb_engine_turns(rig.engine), "default"), 1);
    decide(1, TB_PLACE_GRANTED);
    rig_job_t *job = rig_take("alpha");
    assert_refused(ASK("user:Too"), TB_STATUS_OVER_CONCURRENCY, "1 open turns");
    assert_int_equal(rig.places_taken, 1);
    assert_int_equal(rig.places_released, 0);
    rig_answer(job, "assistant:Yo");
    assert_int_equal(rig.places_released, 1);
    rig_disk();
    assert_heard(agent, "complete(assistant:Yo) ");
    assert_int_equal(rig.places_released, 1);
}

static void test_each_refusal_has_its_status_and_keeps_no_other_turn_out(void **state) {
    (void)state;
    const rig_agent_t *first = ASK("user:1"), *second = ASK("user:2"), *third = ASK("user:3");
    decide(1, TB_PLACE_OVER_RATE);
    decide(2, TB_PLACE_OVER_CONCURRENCY);
    decide(3, TB_PLACE_FAILED);
    assert_refused(first, TB_STATUS_OVER_RATE, "try again in 7 s");
    assert_int_equal(first->agent.retry_after, 7000);
    assert_refused(second, TB_STATUS_OVER_CONCURRENCY, "1 open turns");
    assert_refused(third, TB_STATUS_UNAVAILABLE, "it is away");
    assert_int_equal(rig.places_released, 0);
    assert_false(rig_disk_step());
}

static void test_a_turn_that_leaves_before_the_verdict_releases_its_place(void **state) {
    (void)state;
    rig_hang_up(ASK("user:1"));
    const rig_agent_t *unanswered = ASK("user:2");
    rig_pass(60 * TB_SECOND);
    assert_refused(unanswered, TB_STATUS_UNAVAILABLE, "did not answer in time");
    const rig_agent_t *paused = ASK("user:3");
    tb_engine_replace_pauses(
        rig.engine, (tb_str_t){(char[TB_CLIENT_NAME_SIZE]){"default"}, TB_CLIENT_NAME_SIZE});
    assert_refused(paused, TB_STATUS_PAUSED, "paused");
    assert_int_equal(rig.places_released, 3);
    for (uint64_t number = 1; number <= 3; number++)
        decide(number, TB_PLACE_GRANTED);
    assert_false(rig_disk_step());
}

static void test_a_reset_needs_no_place(void **state) {
    (void)state;
    const rig_agent_t *reset = rig_reset("default");
    rig_disk();
    assert_true(reset->ended);
    assert_int_equal(rig.places_taken, 0);
}

#define PLACES_TEST(function) cmocka_unit_test_setup_teardown(function, setup, teardown)

int main(void) {
    const struct CMUnitTest tests[] = {
        PLACES_TEST(test_a_turn_begins_with_its_place_and_frees_it_before_its_ending_is_stored),
        PLACES_TEST(test_each_refusal_has_its_status_and_keeps_no_other_turn_out),
        PLACES_TEST(test_a_turn_that_leaves_before_the_verdict_releases_its_place),
        PLACES_TEST(test_a_reset_needs_no_place),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
