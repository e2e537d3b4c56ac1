/* A person's message, from the inbox through the agent's turns. */
#include "history/limits.h"
#include "inbox/inbox.h"
#include "support/rig.h"

typedef struct posted {
    tb_inbox_message_t message;
    struct posted *previous;
    char heard[256]; /* As "delivered text(Hi) answered done ". */
} posted_t;

static void hear(tb_inbox_message_t *message, const char *what, tb_str_t detail) {
    char *heard = TB_OWNER(message, posted_t, message)->heard;
    tb_str_copy(heard, 256,
                tb_pool_printf(rig.pool, detail.len ? "%s%s(%.*s) " : "%s%s%.*s ", heard, what,
                               TB_FMT(detail)));
}

static void on_delivered(tb_inbox_message_t *message) {
    hear(message, "delivered", TB_STR(""));
}

static void on_text(tb_inbox_message_t *message, tb_str_t text) {
    hear(message, "text", text);
}

static void on_answered(tb_inbox_message_t *message, const tb_record_t *answer, bool is_replay) {
    (void)answer, (void)is_replay;
    hear(message, "answered", TB_STR(""));
}

static void on_ended(tb_inbox_message_t *message, tb_task_end_t end, const tb_turn_error_t *error) {
    static const char *const names[] = {"done", "failed", "abandoned"};
    tb_inbox_withdraw(message);
    hear(message, names[end], error ? tb_pool_printf(rig.pool, "%d", error->code) : TB_STR(""));
}

static void deliver(tb_subscriber_t *subscriber, tb_inbox_message_t *message) {
    (void)subscriber, (void)message;
}

static tb_subscriber_t subscriber = {.deliver = deliver};

static posted_t *last_posted;

static posted_t *post_as(bool is_incomplete) {
    static const tb_inbox_message_handlers_t handlers = {
        .delivered = on_delivered, .text = on_text, .answered = on_answered, .ended = on_ended};
    posted_t *posted = TB_NEW(rig.pool, posted_t, 1);
    posted->message = (tb_inbox_message_t){&handlers, .is_incomplete = is_incomplete};
    posted->previous = last_posted;
    last_posted = posted;
    tb_inbox_post(tb_engine_inbox(rig.engine), &posted->message);
    return posted;
}

static posted_t *post(void) {
    return post_as(false);
}

static int subscribed(void **state) {
    rig_setup(state);
    tb_inbox_subscribe(tb_engine_inbox(rig.engine), &subscriber);
    return 0;
}

static int withdraw_all(void **state) {
    for (; last_posted; last_posted = last_posted->previous)
        tb_inbox_withdraw(&last_posted->message);
    return rig_teardown(state);
}

static void serve(const char *text, const char *answer) {
    rig_job_t *job = rig_take("alpha");
    rig_stream(job, text);
    rig_answer(job, answer);
    rig_disk();
    rig_pass(0);
}

static void test_the_next_message_waits_for_the_end_of_the_tool_loop(void **state) {
    (void)state;
    const posted_t *first = post(), *second = post();
    ASK("user:1");
    serve("a", "call:c");
    assert_string_equal(second->heard, "");
    ASK("result:c:r");
    serve("b", "assistant:b");
    assert_string_equal(first->heard, "delivered text(a) answered text(b) answered done ");
    assert_string_equal(second->heard, "delivered ");
}

static void test_the_router_is_not_heard_and_ends_nothing(void **state) {
    (void)state;
    const posted_t *posted = post();
    ASK("user:1", .agent = TB_STR("router"));
    serve("coder", "assistant:coder");
    assert_string_equal(posted->heard, "delivered ");
    ASK("", .agent = TB_STR("coder"), .finish = true);
    rig_disk();
    assert_string_equal(posted->heard, "delivered done ");
}

static void test_an_agent_at_work_of_its_own_is_not_interrupted_or_overheard(void **state) {
    (void)state;
    ASK("user:its own");
    const posted_t *posted = post();
    serve("private", "call:c");
    ASK("result:c:r");
    assert_string_equal(posted->heard, "");
    serve("private", "assistant:x");
    assert_string_equal(posted->heard, "delivered ");
}

static void test_a_loop_of_its_own_that_the_agent_gives_up_holds_no_message_for_good(void **state) {
    (void)state;
    rig.conf->inbox.timeout = 10 * TB_RETRY_GRACE;
    for (int is_refused = 0; is_refused <= 1; is_refused++) {
        ASK("user:its own");
        serve("private", "call:c");
        posted_t *posted = post();
        if (is_refused)
            ASK("result:c:r", .model = TB_STR("no such model"));
        rig_pass((is_refused ? TB_RETRY_GRACE : rig.conf->inbox.timeout) - 1);
        assert_string_equal(posted->heard, "");
        rig_pass(1);
        assert_string_equal(posted->heard, "delivered ");
        tb_inbox_withdraw(&posted->message);
    }
}

static void test_a_new_agent_is_not_held_to_the_old_ones_loop(void **state) {
    (void)state;
    const posted_t *first = post(), *second = post();
    ASK("user:1");
    serve("a", "call:c");
    tb_inbox_unsubscribe(tb_engine_inbox(rig.engine), &subscriber);
    tb_inbox_subscribe(tb_engine_inbox(rig.engine), &subscriber);
    rig_pass(0);
    assert_string_equal(first->heard, "delivered text(a) answered abandoned(503) ");
    assert_string_equal(second->heard, "delivered ");
}

static void test_an_error_that_was_repaired_waits_for_a_retry(void **state) {
    (void)state;
    const posted_t *retried = post(), *dropped = post(), *failed = post();
    ASK("user:1");
    rig_serve_error(400, TB_ERROR_THINKING);
    rig_pass(TB_RETRY_GRACE - 1);
    ASK("");
    rig_pass(TB_RETRY_GRACE);
    serve("a", "assistant:a");
    assert_string_equal(retried->heard, "delivered text(a) answered done ");
    ASK("user:2");
    rig_serve_error(400, TB_ERROR_THINKING);
    rig_pass(TB_RETRY_GRACE);
    assert_string_equal(dropped->heard, "delivered failed(400) ");
    ASK("user:3");
    rig_serve_error(529, TB_ERROR_OTHER);
    assert_string_equal(failed->heard, "delivered failed(529) ");
}

static void test_the_same_words_in_a_new_message_are_logged_again(void **state) {
    (void)state;
    post(), post();
    ASK("user:hi");
    rig_serve_error(500, TB_ERROR_OTHER);
    rig_pass(0);
    ASK("user:hi");
    assert_str(rig_serve("assistant:x"), "user:hi user:hi ");
}

static void test_a_silent_agent_loses_its_message_but_a_slow_turn_does_not(void **state) {
    (void)state;
    rig.conf->inbox.timeout = 10 * TB_SECOND;
    const posted_t *first = post(), *second = post();
    ASK("user:1");
    rig_job_t *job = rig_take("alpha");
    rig_pass(2 * rig.conf->inbox.timeout);
    rig_answer(job, "call:c");
    rig_disk();
    rig_pass(rig.conf->inbox.timeout - 1);
    assert_string_equal(first->heard, "delivered answered ");
    rig_pass(1);
    assert_string_equal(first->heard, "delivered answered abandoned(503) ");
    assert_string_equal(second->heard, "delivered ");
}

static void test_an_incomplete_message_keeps_its_place_until_it_is_withdrawn(void **state) {
    (void)state;
    posted_t *incomplete = post_as(true);
    const posted_t *next = post();
    assert_string_equal(next->heard, "");
    tb_inbox_withdraw(&incomplete->message);
    rig_pass(0);
    assert_string_equal(incomplete->heard, "");
    assert_string_equal(next->heard, "delivered ");
}

static void test_the_inbox_has_limits(void **state) {
    (void)state;
    tb_err_t err;
    assert_false(tb_inbox_has_room(tb_engine_inbox(rig.engine), TB_INBOX_BYTES_MAX + 1, &err));
    for (int i = 0; i < TB_INBOX_MESSAGES_MAX; i++) {
        assert_true(tb_inbox_has_room(tb_engine_inbox(rig.engine), 1, &err));
        post();
    }
    assert_false(tb_inbox_has_room(tb_engine_inbox(rig.engine), 1, &err));
    assert_has(tb_str(err.text), "1024 messages");
}

#define INBOX_TEST(function) cmocka_unit_test_setup_teardown(function, subscribed, withdraw_all)

int main(void) {
    const struct CMUnitTest tests[] = {
        INBOX_TEST(test_the_next_message_waits_for_the_end_of_the_tool_loop),
        INBOX_TEST(test_the_router_is_not_heard_and_ends_nothing),
        INBOX_TEST(test_an_agent_at_work_of_its_own_is_not_interrupted_or_overheard),
        INBOX_TEST(test_a_loop_of_its_own_that_the_agent_gives_up_holds_no_message_for_good),
        INBOX_TEST(test_a_new_agent_is_not_held_to_the_old_ones_loop),
        INBOX_TEST(test_an_error_that_was_repaired_waits_for_a_retry),
        INBOX_TEST(test_the_same_words_in_a_new_message_are_logged_again),
        INBOX_TEST(test_a_silent_agent_loses_its_message_but_a_slow_turn_does_not),
        INBOX_TEST(test_an_incomplete_message_keeps_its_place_until_it_is_withdrawn),
        INBOX_TEST(test_the_inbox_has_limits),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
