/* The repairs that make any history fit to send. */
#include "support/rig.h"

static void test_results_follow_their_calls_in_call_order(void **state) {
    (void)state;
    ASK("user:1|call:a,b,c|result:c:C|user:2|result:a:A");
    assert_str(rig_serve("assistant:x"),
               "user:1 call:a,b,c result:a:A "
               "error:b:[No result came for this call.] result:c:C user:2 ");
}

static void test_a_late_result_never_changes_what_was_sent(void **state) {
    (void)state;
    ASK("user:1|call:a|user:2");
    const tb_str_t sent = rig_serve_error(529, TB_ERROR_OTHER);
    rig_crash();
    ASK("result:a:A");
    assert_str(rig_serve("assistant:x"),
               tb_pool_printf(rig.pool, "%.*suser:[Result of tool call a]A ", TB_FMT(sent)).ptr);
}

static void test_a_result_counts_if_no_request_went_without_it(void **state) {
    (void)state;
    ASK("user:1|call:a,b|result:a:A", .finish = true);
    ASK("result:b:B");
    assert_str(rig_serve("assistant:x"), "user:1 call:a,b result:a:A result:b:B ");
}

static void test_a_turn_that_never_reached_a_provider_closes_no_call(void **state) {
    (void)state;
    rig_agent_t *agent = ASK("user:1|call:a|user:2");
    rig_disk();
    rig_hang_up(agent);
    rig_disk();
    rig_crash();
    ASK("result:a:A");
    assert_str(rig_serve("assistant:x"), "user:1 call:a result:a:A user:2 ");
}

static void test_stray_results_become_text(void **state) {
    (void)state;
    ASK("result:z:Z|call:a|result:a:A|result:a:again");
    assert_str(rig_serve("assistant:x"), "user:[Result of tool call z]Z call:a result:a:A "
                                         "user:[Result of tool call a]again ");
}

static void test_call_ids_become_unique(void **state) {
    (void)state;
    ASK("user:1|call:a|result:a:1|call:a,a|result:a:2|result:a:3");
    assert_str(rig_serve("assistant:x"),
               "user:1 call:a result:a:1 call:a_4,a_5 result:a_4:2 result:a_5:3 ");
}

static void test_nothing_is_blank(void **state) {
    (void)state;
    ASK("user:\n|assistant:|user:\xc2\xa0|call:a|result:a: ", .system = TB_STR(" "));
    assert_str(rig_serve("assistant:x"), "user:[Empty message.] assistant:[No answer.] "
                                         "user:[Empty message.] call:a result:a:[No output.] ");
}

static void test_a_user_speaks_first_and_last(void **state) {
    (void)state;
    ASK("assistant:1");
    assert_str(rig_serve("assistant:2"), "user:[Continue.] assistant:1 user:[Continue.] ");
    ASK("");
    assert_str(rig_serve("assistant:3"),
               "user:[Continue.] assistant:1 user:[Continue.] assistant:2 user:[Continue.] ");
}

static void test_half_a_character_is_repaired(void **state) {
    (void)state;
    ASK("user:a\xe2\x9c");
    assert_str(rig_serve("assistant:x"), "user:a\xef\xbf\xbd\xef\xbf\xbd ");
}

static void test_the_originals_images_are_known_by_their_bytes(void **state) {
    (void)state;
    tb_buf_puts(rig_log("default"),
                "{\"role\":\"user\",\"content\":["
                "{\"type\":\"image\",\"media_type\":\"image/png\",\"data\":\"R0lGODlhAQABAA==\"},"
                "{\"type\":\"image\",\"media_type\":\"image/png\",\"data\":\"PGh0bWw+\"}]}\n");
    ASK("");
    assert_str(rig_serve("assistant:x"),
               "user:image/gif[An image that cannot be shown was left out.] ");
}

int main(void) {
    const struct CMUnitTest tests[] = {
        RIG_TEST(test_results_follow_their_calls_in_call_order),
        RIG_TEST(test_a_late_result_never_changes_what_was_sent),
        RIG_TEST(test_a_result_counts_if_no_request_went_without_it),
        RIG_TEST(test_a_turn_that_never_reached_a_provider_closes_no_call),
        RIG_TEST(test_stray_results_become_text),
        RIG_TEST(test_call_ids_become_unique),
        RIG_TEST(test_nothing_is_blank),
        RIG_TEST(test_a_user_speaks_first_and_last),
        RIG_TEST(test_half_a_character_is_repaired),
        RIG_TEST(test_the_originals_images_are_known_by_their_bytes),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
