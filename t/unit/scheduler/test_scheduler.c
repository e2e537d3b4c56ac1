/* Which Jobs the engine wants in Kubernetes: adoption, the start deadline, backoff, channels. */
#include "support/rig.h"

#include <string.h>

#define MINUTE (60 * TB_SECOND)

static tb_channel_t *channel(void) {
    return (tb_channel_t *)tb_conf_channels(rig.conf);
}

/* A controller that has just started, with both models and the channel "chat" as resources. */
static int start_in_cluster(void **state) {
    rig_setup(state);
    rig.conf->launcher = TB_LAUNCHER_KUBERNETES;
    rig.conf->channel_count = 1;
    strcpy(channel()->name, "chat");
    rig.conf->models[0].launch = rig.conf->models[1].launch = channel()->launch =
        (tb_launch_t){.secret_name = "the-secret", .image = "the-image", .revision = "now"};
    rig_crash();
    return 0;
}

static int serve_in_cluster(void **state) {
    start_in_cluster(state);
    tb_engine_adopt(rig.engine, NULL, 0);
    return 0;
}

#define CLUSTER_TEST(function, setup) cmocka_unit_test_setup_teardown(function, setup, rig_teardown)

static void test_nothing_is_decided_before_the_running_jobs_are_known(void **state) {
    (void)state;
    assert_int_equal(rig_poll_as("alpha", "survivor", 8, "")->refusal, TB_STATUS_UNAVAILABLE);
    const rig_agent_t *agent = ASK("user:1");
    assert_has(tb_str(agent->cause.text), "still reading");
    assert_int_equal(rig_log("default")->len, 0);
}

static void test_only_running_jobs_of_the_present_revision_are_adopted(void **state) {
    (void)state;
    const tb_job_state_t found[] = {
        {.ref = {TB_JOB_LLM, "alpha", "before", "stale"}},
        {.ref = {TB_JOB_LLM, "alpha", "now", "finished"}, .ended = true},
        {.ref = {TB_JOB_LLM, "alpha", "now", "survivor"}},
        {.ref = {TB_JOB_LLM, "alpha", "now", "double"}},
        {.ref = {TB_JOB_LLM, "gamma", "now", "orphan"}},
        {.ref = {TB_JOB_CHANNEL, "beta", "now", "of another type"}},
        {.ref = {TB_JOB_CHANNEL, "chat", "now", "listener"}},
        {.ref = {TB_JOB_CHANNEL, "chat", "now", "second listener"}},
    };
    assert_int_equal(tb_engine_adopt(rig.engine, found, TB_COUNT(found)), 2);
    assert_string_equal(rig_wanted("alpha").id, "survivor");
    assert_string_equal(rig_wanted("beta").id, "");
    assert_string_equal(rig_wanted("chat").id, "listener");
    ASK("user:1");
    rig_disk();
    assert_str(tb_buf_str(&rig_poll_as("alpha", "survivor", 8, "")->prompt), "user:1 ");
}

static void test_a_job_that_never_calls_is_given_up_though_no_turn_waits(void **state) {
    (void)state;
    rig_agent_t *agent = ASK("user:1");
    rig_disk();
    rig_hang_up(agent);
    rig_pass(rig.conf->turns.start_timeout - 1);
    assert_true(rig_wanted("alpha").id[0]);
    rig_pass(1);
    assert_false(rig_wanted("alpha").id[0]);
}

static void test_the_start_deadline_names_what_to_look_at(void **state) {
    (void)state;
    const rig_agent_t *agent = ASK("user:1");
    rig_disk();
    rig_pass(rig.conf->turns.start_timeout);
    rig_disk();
    assert_heard(agent, "error(503) ");
    assert_has(tb_str(agent->cause.text), "image the-image, Secret \"the-secret\"");
    assert_false(rig_wanted("alpha").id[0]);
}

static void test_a_job_gets_its_whole_deadline_though_older_turns_run_out(void **state) {
    (void)state;
    const tb_ms_t limit = rig.conf->turns.start_timeout;
    ASK("user:1");
    rig_disk();
    rig_pass(3 * TB_SECOND);
    const rig_agent_t *second = ASK("user:2", .conversation = TB_STR("other"));
    rig_disk();
    rig_pass(limit - 3 * TB_SECOND);
    rig_disk();
    ASK("");
    rig_disk();
    rig_pass(TB_SECOND);
    const tb_job_ref_t young = rig_wanted("alpha");
    assert_true(young.id[0]);
    rig_pass(2 * TB_SECOND);
    rig_disk();
    assert_heard(second, "error(503) ");
    assert_string_equal(rig_wanted("alpha").id, young.id);
}

static void test_a_pod_that_exits_without_calling_delays_the_next(void **state) {
    (void)state;
    ASK("user:1");
    rig_disk();
    rig_job_ends(rig_wanted("alpha"), false);
    assert_false(rig_wanted("alpha").id[0]);
    rig_pass(TB_SECOND);
    assert_true(rig_wanted("alpha").id[0]);
}

static void test_pods_with_a_bad_secret_are_started_ever_more_slowly(void **state) {
    (void)state;
    rig.origin = TB_FROM_TIGHTBEAM;
    static const tb_ms_t delays[] = {0, 1000, 2000, 4000, 8000, 10000, 10000};
    for (size_t i = 0; i < TB_COUNT(delays); i++) {
        const rig_agent_t *agent = ASK("user:1");
        rig_disk();
        if (delays[i] > 0) {
            rig_pass(delays[i] - 1);
            assert_false(rig_wanted("alpha").id[0]);
            rig_pass(1);
        }
        rig_serve_error(500, TB_ERROR_CONFIG);
        assert_has(tb_str(agent->cause.text), "uses Secret \"the-secret\"");
        assert_false(rig_wanted("alpha").id[0]);
    }
}

static void test_a_provider_that_refuses_the_key_keeps_its_pod(void **state) {
    (void)state;
    ASK("user:1");
    rig_serve_error(401, TB_ERROR_CONFIG);
    assert_true(rig_wanted("alpha").id[0]);
}

static void test_a_providers_500_is_not_taken_for_a_bad_secret(void **state) {
    (void)state;
    const rig_agent_t *agent = ASK("user:1");
    rig_serve_error(500, TB_ERROR_CONFIG);
    assert_string_equal(agent->cause.text, "no");
    assert_int_equal(agent->origin, TB_FROM_PROVIDER);
    assert_true(rig_wanted("alpha").id[0]);
}

static void test_an_older_job_tells_of_a_bad_secret_by_its_status_alone(void **state) {
    (void)state;
    rig.origin = TB_FROM_UNKNOWN;
    ASK("user:1");
    rig_serve_error(401, TB_ERROR_CONFIG);
    assert_true(rig_wanted("alpha").id[0]);
    const rig_agent_t *agent = ASK("");
    rig_serve_error(500, TB_ERROR_CONFIG);
    assert_has(tb_str(agent->cause.text), "uses Secret \"the-secret\"");
    assert_false(rig_wanted("alpha").id[0]);
}

static void test_a_delayed_job_is_not_started_for_nobody(void **state) {
    (void)state;
    rig.origin = TB_FROM_TIGHTBEAM;
    ASK("user:1");
    rig_serve_error(500, TB_ERROR_CONFIG);
    rig_agent_t *agent = ASK("");
    rig_disk();
    rig_hang_up(agent);
    rig_pass(TB_SECOND);
    assert_false(rig_wanted("alpha").id[0]);
}

static void test_a_channel_whose_job_ends_gets_another_ever_more_slowly(void **state) {
    (void)state;
    static const tb_ms_t seconds[] = {1, 2, 4, 8, 16, 32, 64, 128, 256, 300, 300};
    for (size_t i = 0; i < TB_COUNT(seconds); i++) {
        const tb_job_ref_t ended = rig_wanted("chat");
        rig_job_ends(ended, i % 2);
        rig_pass(seconds[i] * TB_SECOND - 1);
        assert_false(rig_wanted("chat").id[0]);
        rig_pass(1);
        assert_true(rig_wanted("chat").id[0]);
        assert_string_not_equal(rig_wanted("chat").id, ended.id);
    }
    rig.now += 10 * MINUTE;
    rig_job_ends(rig_wanted("chat"), true);
    rig_pass(TB_SECOND);
    assert_true(rig_wanted("chat").id[0]);
}

static void test_a_channels_job_that_never_calls_is_replaced(void **state) {
    (void)state;
    const tb_job_ref_t silent = rig_wanted("chat");
    rig_pass(rig.conf->turns.start_timeout + TB_PREDECESSOR_LIMIT - 1);
    assert_string_equal(rig_wanted("chat").id, silent.id);
    rig_pass(1 + TB_SECOND);
    assert_true(rig_wanted("chat").id[0]);
    assert_string_not_equal(rig_wanted("chat").id, silent.id);
}

static void test_a_changed_channel_gets_a_new_job_at_once(void **state) {
    (void)state;
    rig_job_ends(rig_wanted("chat"), true);
    strcpy(channel()->launch.revision, "later");
    tb_engine_configure(rig.engine, rig.conf);
    assert_string_equal(rig_wanted("chat").revision, "later");
    rig.conf->channel_count = 0;
    tb_engine_configure(rig.engine, rig.conf);
    assert_false(rig_wanted("chat").id[0]);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        CLUSTER_TEST(test_nothing_is_decided_before_the_running_jobs_are_known, start_in_cluster),
        CLUSTER_TEST(test_only_running_jobs_of_the_present_revision_are_adopted, start_in_cluster),
        CLUSTER_TEST(test_a_job_that_never_calls_is_given_up_though_no_turn_waits,
                     serve_in_cluster),
        CLUSTER_TEST(test_the_start_deadline_names_what_to_look_at, serve_in_cluster),
        CLUSTER_TEST(test_a_job_gets_its_whole_deadline_though_older_turns_run_out,
                     serve_in_cluster),
        CLUSTER_TEST(test_a_pod_that_exits_without_calling_delays_the_next, serve_in_cluster),
        CLUSTER_TEST(test_pods_with_a_bad_secret_are_started_ever_more_slowly, serve_in_cluster),
        CLUSTER_TEST(test_a_provider_that_refuses_the_key_keeps_its_pod, serve_in_cluster),
        CLUSTER_TEST(test_a_providers_500_is_not_taken_for_a_bad_secret, serve_in_cluster),
        CLUSTER_TEST(test_an_older_job_tells_of_a_bad_secret_by_its_status_alone, serve_in_cluster),
        CLUSTER_TEST(test_a_delayed_job_is_not_started_for_nobody, serve_in_cluster),
        CLUSTER_TEST(test_a_channel_whose_job_ends_gets_another_ever_more_slowly, serve_in_cluster),
        CLUSTER_TEST(test_a_channels_job_that_never_calls_is_replaced, serve_in_cluster),
        CLUSTER_TEST(test_a_changed_channel_gets_a_new_job_at_once, serve_in_cluster),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
