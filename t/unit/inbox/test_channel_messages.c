/* Chat messages and replies, with the real inbox file, and a crash at every step. */
#include "history/limits.h"
#include "inbox/channel_messages.h"
#include "inbox/inbox.h"
#include "store/inbox_db.h"
#include "support/rig.h"

#include <stdlib.h>
#include <string.h>

#define UNSTORED_MAX 1024

static struct {
    void *test;
    tb_inbox_db_t *inbox_db;
    tb_str_t unstored[UNSTORED_MAX];
    uint64_t sent, stored;
    tb_channel_stream_t stream;
    tb_buf_t acks,
        replies; /* As "chat/id " and "chat:text ". A reply that comes again is left out. */
    tb_buf_t reply_ids;
    tb_str_t last;
    tb_subscriber_t agent;
    tb_buf_t delivered; /* As "conversation:text ". */
    tb_id_t delivered_id;
} world;

static tb_channel_t *channel(void) {
    return (tb_channel_t *)tb_conf_channels(rig.conf);
}

/* ---- The inbox file ---- */

static void on_store(uint64_t number, tb_str_t changes) {
    world.unstored[(world.sent = number) % UNSTORED_MAX] = tb_pool_copy(rig.pool, changes);
}

static bool store_next(void) {
    if (world.stored == world.sent)
        return false;
    assert_true(tb_inbox_db_write(world.inbox_db, world.unstored[++world.stored % UNSTORED_MAX],
                                  &(tb_err_t){0}));
    tb_channels_synced(tb_engine_channels(rig.engine), world.stored);
    return true;
}

static void settle(void) {
    do
        rig_pass(0);
    while (store_next() || rig_disk_step());
}

/* ---- The Job and the agent ---- */

static void on_welcome(tb_channel_stream_t *stream, const tb_message_ref_t *last, size_t count,
                       const tb_allow_list_t *people) {
    (void)stream, (void)people;
    world.last = TB_STR("");
    for (size_t i = 0; i < count; i++)
        world.last = tb_pool_printf(rig.pool, "%s%s/%s ", world.last.ptr, last[i].chat.ptr,
                                    last[i].message_id.ptr);
}

static void on_ack(tb_channel_stream_t *stream, tb_message_ref_t ref) {
    (void)stream;
    tb_buf_printf(&world.acks, "%s/%s ", ref.chat.ptr, ref.message_id.ptr);
}

static void on_working(tb_channel_stream_t *stream, tb_message_ref_t ref, bool is_working) {
    (void)stream, (void)ref, (void)is_working;
}

static void on_send(tb_channel_stream_t *stream, const tb_outgoing_reply_t *reply) {
    (void)stream;
    if (tb_str_has(tb_buf_str(&world.reply_ids), reply->id.ptr))
        return;
    tb_buf_add(&world.reply_ids, reply->id);
    tb_buf_printf(&world.replies, "%s:%s ", reply->ref.chat.ptr, reply->text.ptr);
}

static void on_close(tb_channel_stream_t *stream, tb_status_t status, const char *cause) {
    (void)stream, (void)cause;
    tb_buf_printf(&world.acks, "closed(%d) ", status);
}

static void on_deliver(tb_subscriber_t *subscriber, tb_inbox_message_t *message) {
    (void)subscriber;
    world.delivered_id = message->id;
    tb_buf_printf(&world.delivered, "%.6s:%s ", tb_inbox_message_conversation(message),
                  message->msg.blocks[0].data.ptr);
}

static void connect_as(const char *type, const char *id) {
    world.stream =
        (tb_channel_stream_t){on_welcome, on_ack, on_working, on_send, on_close, .job = NULL};
    tb_channels_connect(tb_engine_channels(rig.engine), tb_str(type), TB_STR("bot"), tb_str(id),
                        &world.stream);
}

static void subscribe(bool keeps_chats_apart) {
    world.agent = (tb_subscriber_t){.deliver = on_deliver, .keeps_chats_apart = keeps_chats_apart};
    tb_channels_expect_agent(tb_engine_channels(rig.engine), TB_STR(TB_DEFAULT_CLIENT));
    tb_inbox_subscribe(tb_engine_inbox(rig.engine), &world.agent);
}

static void write_as(const char *sender, const char *chat, const char *id, const char *text) {
    tb_block_t block = {TB_TEXT, .data = tb_str(text)};
    tb_channels_receive(tb_engine_channels(rig.engine), &world.stream,
                        (tb_message_ref_t){tb_str(chat), tb_str(id)}, tb_str(sender),
                        &(tb_message_t){.blocks = &block, .block_count = text != NULL});
}

static void write_in(const char *chat, const char *id, const char *text) {
    write_as("ann", chat, id, text);
}

static void crash(void) {
    tb_channel_stream_disconnect(&world.stream);
    rig_crash();
}

static void restore(void) {
    if (world.inbox_db)
        tb_inbox_db_free(world.inbox_db);
    world.inbox_db = tb_inbox_db_new(((tb_test_t *)world.test)->dir);
    world.sent = world.stored = 0;
    rig.store = on_store;
    tb_buf_t changes = {0};
    assert_true(tb_inbox_db_read(world.inbox_db, &changes, &(tb_err_t){0}));
    tb_channels_restore(tb_engine_channels(rig.engine), tb_buf_str(&changes));
    tb_buf_free(&changes);
    connect_as("discord", rig_wanted("bot").id);
}

static void restart(void) {
    crash();
    restore();
}

static int begin(void **state) {
    memset(&world, 0, sizeof world);
    tb_test_setup(&world.test);
    rig_setup(state);
    rig.conf->channel_count = 1;
    *channel() = (tb_channel_t){"bot", TB_DISCORD, .target_model = "beta"};
    restart();
    return 0;
}

static int end(void **state) {
    tb_channel_stream_disconnect(&world.stream);
    rig_teardown(state);
    tb_inbox_db_free(world.inbox_db);
    tb_buf_t *const buffers[] = {&world.acks, &world.replies, &world.reply_ids, &world.delivered};
    for (size_t i = 0; i < TB_COUNT(buffers); i++)
        tb_buf_free(buffers[i]);
    return tb_test_teardown(&world.test);
}

static tb_str_t serve(const char *answer) {
    settle();
    rig_job_t *job = rig_take("beta");
    rig_answer(job, answer);
    settle();
    return tb_buf_str(&job->prompt);
}

#define assert_buf(buf, text) assert_str(tb_buf_str(&(buf)), text)

/* ---- Tests ---- */

static void test_nothing_is_acknowledged_or_answered_before_it_is_on_disk(void **state) {
    (void)state;
    write_in("c", "1", "hi");
    write_in("c", "1", "hi");
    rig_pass(0);
    assert_buf(world.acks, "");
    assert_false(rig_disk_step());
    assert_str(serve("assistant:hello"), "user:hi ");
    assert_buf(world.acks, "c/1 ");
    assert_buf(world.replies, "c:hello ");
}

/* One step of whichever party can take one. False if none can. */
static bool step(size_t *answers) {
    rig_pass(0);
    if (store_next() || rig_disk_step())
        return true;
    if (!rig_wanted("beta").id[0])
        return false;
    rig_job_t *job = rig_poll("beta");
    tb_turn_poll_cancel(&job->poll);
    if (!rig_claim(job))
        return false;
    assert_str(tb_buf_str(&job->prompt), "user:hi ");
    rig_answer(job, "assistant:hello");
    return ++*answers;
}

static void test_a_crash_at_any_step_loses_and_doubles_nothing(void **state) {
    size_t steps = 0;
    for (bool was_cut_short = true; was_cut_short; steps++) {
        size_t answers = 0;
        write_in("c", "1", "hi");
        for (size_t i = 0; i < steps; i++)
            was_cut_short = step(&answers);
        restart();
        if (world.acks.len == 0)
            write_in("c", "1", "hi");
        while (step(&answers))
            continue;
        assert_buf(world.replies, "c:hello ");
        assert_in_range(answers, 1, 2);
        assert_int_equal(
            tb_channels_stats(tb_engine_channels(rig.engine), channel()->name).waiting_messages, 0);
        end(state);
        begin(state);
    }
    assert_true(steps > 6);
}

static void test_a_reply_is_sent_again_until_it_is_posted(void **state) {
    (void)state;
    write_in("c", "1", "hi");
    serve("assistant:hello");
    const tb_str_t id = tb_pool_copy(rig.pool, tb_buf_str(&world.reply_ids));
    world.reply_ids.len = 0;
    restart();
    assert_buf(world.reply_ids, id.ptr);
    tb_channels_reply_sent(tb_engine_channels(rig.engine), &world.stream, id, TB_STR(""));
    settle();
    world.reply_ids.len = 0;
    restart();
    write_in("c", "1", "hi");
    settle();
    assert_buf(world.reply_ids, "");
    assert_false(rig_wanted("beta").id[0]);
}

static void test_once_an_agent_has_subscribed_messages_wait_for_one(void **state) {
    (void)state;
    subscribe(false);
    settle();
    restart();
    write_in("c", "1", "hi");
    settle();
    assert_false(rig_wanted("beta").id[0]);
    subscribe(false);
    settle();
    assert_buf(world.delivered, "defaul:hi ");
    ASK("user:hi");
    serve("call:x");
    ASK("result:x:r");
    serve("assistant:done");
    assert_buf(world.replies, "c:done ");
}

static void test_a_message_is_delivered_three_times_at_most(void **state) {
    (void)state;
    subscribe(false);
    write_in("c", "1", "hi");
    settle();
    const tb_id_t id = world.delivered_id;
    for (int i = 0; i < TB_DELIVERIES_MAX; i++) {
        assert_buf(world.replies, "");
        if (i == 1)
            restart();
        else
            tb_inbox_unsubscribe(tb_engine_inbox(rig.engine), &world.agent);
        subscribe(false);
        settle();
        assert_string_equal(world.delivered_id.hex, id.hex);
    }
    assert_buf(world.delivered, "defaul:hi defaul:hi defaul:hi ");
    assert_has(tb_buf_str(&world.replies), "c:Sorry, the agent could not answer (error 503)");
}

static void test_a_message_that_only_waits_is_neither_counted_nor_timed(void **state) {
    (void)state;
    subscribe(true);
    write_in("a", "1", "A");
    write_in("b", "1", "B");
    settle();
    for (int i = 0; i < TB_DELIVERIES_MAX; i++) {
        rig_pass(rig.conf->inbox.timeout);
        settle();
    }
    assert_buf(world.delivered, "bot-a-:A bot-b-:B bot-a-:A bot-a-:A ");
    assert_buf(world.replies,
               "a:Sorry, the agent could not answer (error 503). Please try again later. ");
}

static void test_chats_share_a_conversation_one_at_a_time_or_have_their_own(void **state) {
    (void)state;
    subscribe(false);
    write_in("a", "1", "A");
    write_in("b", "1", "B");
    settle();
    assert_buf(world.delivered, "defaul:A ");
    tb_inbox_unsubscribe(tb_engine_inbox(rig.engine), &world.agent);
    subscribe(true);
    settle();
    assert_buf(world.delivered, "defaul:A bot-a-:A bot-b-:B ");
    ASK("user:B", .reply_to = tb_str(world.delivered_id.hex));
    serve("assistant:for B");
    ASK("user:B", .reply_to = tb_str(world.delivered_id.hex), .model = TB_STR("beta"));
    serve("assistant:late");
    assert_buf(world.replies, "b:for B ");
}

static void test_strangers_cost_no_turn_and_marks_move_a_chat(void **state) {
    (void)state;
    tb_allow_list_add(&channel()->allow_from, TB_STR("bob"), &(tb_err_t){0});
    channel()->allow_from.is_limited = true;
    write_in("a", "1", "hi");
    write_as("", "b", "7", NULL);
    settle();
    assert_buf(world.acks, "a/1 b/7 ");
    assert_false(rig_wanted("beta").id[0]);
    restart();
    assert_str(world.last, "b/7 ");
}

static void test_a_chat_that_floods_is_told_and_shuts_out_no_other(void **state) {
    (void)state;
    subscribe(true);
    for (int i = 0; i <= TB_CHAT_WAITING_MAX; i++)
        write_in("a", tb_pool_printf(rig.pool, "%d", i).ptr, "A");
    write_in("b", "1", "B");
    settle();
    assert_buf(world.delivered, "bot-a-:A bot-b-:B ");
    assert_buf(world.replies,
               "a:Sorry, too many messages are waiting. Please send that one again later. ");
}

static void test_messages_outlast_their_channels_absence_for_a_week(void **state) {
    (void)state;
    channel()->target_model[0] = '\0';
    write_in("a", "1", "hi");
    settle();
    for (int days = 6; days <= 8; days += 2) {
        rig.now = days * TB_DAY;
        rig.conf->channel_count = 0;
        tb_engine_configure(rig.engine, rig.conf);
        rig.conf->channel_count = 1;
        assert_int_equal(
            tb_channels_stats(tb_engine_channels(rig.engine), channel()->name).waiting_messages,
            days < 7);
    }
}

static void test_only_the_channels_own_job_gets_a_stream(void **state) {
    (void)state;
    tb_channel_stream_disconnect(&world.stream);
    connect_as("discord", "");
    connect_as("slack", rig_wanted("bot").id);
    assert_buf(world.acks, tb_pool_printf(rig.pool, "closed(%d) closed(%d) ", TB_STATUS_DENIED,
                                          TB_STATUS_UNKNOWN)
                               .ptr);
    assert_null(world.stream.job);
}

static void test_a_turn_that_names_a_message_waits_until_the_inbox_is_read(void **state) {
    (void)state;
    subscribe(false);
    write_in("c", "1", "hi");
    settle();
    const tb_str_t id = tb_str(world.delivered_id.hex);
    crash();
    assert_has(tb_str(ASK("user:hi", .reply_to = id)->cause.text), "has not read its inbox");
    restore();
    ASK("user:hi", .reply_to = id);
    serve("assistant:from the target model");
    assert_buf(world.replies, "c:from the target model ");
}

static void test_a_turn_that_names_a_message_outlasts_the_subscription(void **state) {
    (void)state;
    subscribe(false);
    write_in("c", "1", "hi");
    settle();
    ASK("user:hi", .reply_to = tb_str(world.delivered_id.hex));
    tb_inbox_unsubscribe(tb_engine_inbox(rig.engine), &world.agent);
    subscribe(false);
    serve("assistant:hello");
    assert_buf(world.replies, "c:hello ");
    assert_buf(world.delivered, "defaul:hi ");
}

static void test_a_507_that_is_not_ours_is_not_taken_for_a_full_disk(void **state) {
    (void)state;
    static const tb_error_origin_t origins[] = {TB_FROM_PROVIDER, TB_FROM_UNKNOWN};
    for (size_t i = 0; i < TB_COUNT(origins); i++) {
        rig.origin = origins[i];
        world.replies.len = 0;
        write_in("c", i ? "2" : "1", "hi");
        settle();
        rig_fail(rig_take("beta"), 507, TB_ERROR_OTHER);
        settle();
        assert_has(tb_buf_str(&world.replies), "could not answer (error 507)");
        assert_int_equal(tb_engine_stats(rig.engine).turns.open, 0);
    }
}

static void test_a_missing_model_is_the_operators_to_repair(void **state) {
    (void)state;
    tb_str_copy(channel()->target_model, TB_NAME_SIZE, TB_STR("absent"));
    write_in("c", "1", "hi");
    settle();
    rig_pass(TB_RETRY_GRACE);
    settle();
    assert_has(tb_buf_str(&world.replies), "(error 400). Please tell the operator.");
}

static void test_a_drain_waits_for_replies_but_not_for_long(void **state) {
    for (int is_posted = 0; is_posted <= 1; is_posted++) {
        tb_channel_stream_status(&world.stream, true, TB_STR(""));
        write_in("c", "1", "hi");
        settle();
        tb_engine_drain(rig.engine, tb_engine_conf(rig.engine)->grpc.drain_timeout);
        serve("assistant:hello");
        if (is_posted)
            tb_channels_reply_sent(tb_engine_channels(rig.engine), &world.stream,
                                   tb_buf_str(&world.reply_ids), TB_STR(""));
        rig_pass(TB_REPLIES_GRACE - 1);
        assert_false(rig.drained);
        settle();
        assert_int_equal(rig.drained, is_posted);
        rig_pass(1);
        assert_true(rig.drained);
        end(state);
        begin(state);
    }
}

static void serve_text_and_call(const char *text) {
    tb_event_t event = {TB_EVENT_COMPLETE, .answer = {rig_message("call:x"), TB_TOOL_USE}};
    event.answer.msg.blocks = &(tb_block_t){TB_TEXT, .data = tb_str(text)};
    event.answer.msg.block_count = 1;
    tb_result_stream_event(&rig_take("beta")->stream, &event);
    settle();
}

static void test_a_message_that_changes_conversation_has_each_answer_posted_once(void **state) {
    (void)state;
    subscribe(false);
    ASK("user:earlier", .finish = true);
    write_in("c", "1", "hi");
    settle();
    const tb_str_t id = tb_str(world.delivered_id.hex);
    ASK("user:hi", .request_id = id, .reply_to = id);
    serve_text_and_call("one");
    ASK("user:hi", .conversation = TB_STR("own"), .model = TB_STR("beta"), .reply_to = id);
    serve_text_and_call("two");
    restart();
    ASK("user:hi", .request_id = id, .reply_to = id);
    settle();
    assert_buf(world.replies, "c:one c:two ");
}

static void test_a_replayed_last_answer_reaches_the_chat_after_a_later_turns_text(void **state) {
    (void)state;
    subscribe(false);
    write_in("c", "1", "hi");
    settle();
    const tb_str_t id = tb_str(world.delivered_id.hex);
    ASK("user:hi", .request_id = TB_STR("first"), .reply_to = id);
    rig_answer(rig_take("beta"), "assistant:hello");
    rig_disk();
    restart(); /* The log has the answer, and the inbox file lacks its reply. */

    ASK("user:hi", .request_id = TB_STR("second"), .reply_to = id);
    serve_text_and_call("wait");
    ASK("user:hi", .request_id = TB_STR("second"), .reply_to = id);
    ASK("user:hi", .request_id = TB_STR("first"), .reply_to = id);
    settle();
    assert_buf(world.replies, "c:wait c:hello ");
}

static void fail_turn(int32_t code) {
    rig_fail(rig_take("beta"), code, TB_ERROR_OTHER);
    settle();
}

static void test_the_chat_is_told_only_of_the_last_failure(void **state) {
    (void)state;
    write_in("c", "1", "hi");
    settle();
    for (tb_ms_t wait = 500; wait <= 2000; wait *= 2) {
        fail_turn(529);
        rig_pass(wait - 1);
        settle();
        assert_int_equal(tb_engine_stats(rig.engine).turns.open, 0);
        assert_buf(world.replies, "");
        rig_pass(1);
    }
    fail_turn(503);
    assert_buf(world.replies,
               "c:Sorry, the agent could not answer (error 503). Please try again later. ");
}

static void test_a_restart_during_a_wait_doubles_nothing(void **state) {
    (void)state;
    write_in("c", "1", "hi");
    settle();
    fail_turn(529);
    restart();
    settle();
    rig_job_t *job = rig_take("beta");
    assert_buf(job->prompt, "user:hi ");
    rig_answer(job, "assistant:hello");
    settle();
    assert_buf(world.replies, "c:hello ");
}

static void test_a_loop_that_ends_after_a_restart_remembers_its_text(void **state) {
    (void)state;
    subscribe(false);
    write_in("c", "1", "hi");
    settle();
    const tb_str_t id = tb_str(world.delivered_id.hex);
    ASK("user:hi", .reply_to = id);
    serve_text_and_call("wait");
    restart();
    ASK("", .reply_to = id, .finish = true);
    settle();
    assert_buf(world.replies, "c:wait ");
}

#define CHANNEL_TEST(function) cmocka_unit_test_setup_teardown(function, begin, end)

int main(void) {
    const struct CMUnitTest tests[] = {
        CHANNEL_TEST(test_nothing_is_acknowledged_or_answered_before_it_is_on_disk),
        CHANNEL_TEST(test_a_crash_at_any_step_loses_and_doubles_nothing),
        CHANNEL_TEST(test_a_reply_is_sent_again_until_it_is_posted),
        CHANNEL_TEST(test_once_an_agent_has_subscribed_messages_wait_for_one),
        CHANNEL_TEST(test_a_message_is_delivered_three_times_at_most),
        CHANNEL_TEST(test_a_message_that_only_waits_is_neither_counted_nor_timed),
        CHANNEL_TEST(test_chats_share_a_conversation_one_at_a_time_or_have_their_own),
        CHANNEL_TEST(test_strangers_cost_no_turn_and_marks_move_a_chat),
        CHANNEL_TEST(test_a_chat_that_floods_is_told_and_shuts_out_no_other),
        CHANNEL_TEST(test_messages_outlast_their_channels_absence_for_a_week),
        CHANNEL_TEST(test_only_the_channels_own_job_gets_a_stream),
        CHANNEL_TEST(test_a_turn_that_names_a_message_waits_until_the_inbox_is_read),
        CHANNEL_TEST(test_a_turn_that_names_a_message_outlasts_the_subscription),
        CHANNEL_TEST(test_the_chat_is_told_only_of_the_last_failure),
        CHANNEL_TEST(test_a_restart_during_a_wait_doubles_nothing),
        CHANNEL_TEST(test_a_loop_that_ends_after_a_restart_remembers_its_text),
        CHANNEL_TEST(test_a_507_that_is_not_ours_is_not_taken_for_a_full_disk),
        CHANNEL_TEST(test_a_missing_model_is_the_operators_to_repair),
        CHANNEL_TEST(test_a_drain_waits_for_replies_but_not_for_long),
        CHANNEL_TEST(test_a_replayed_last_answer_reaches_the_chat_after_a_later_turns_text),
        CHANNEL_TEST(test_a_message_that_changes_conversation_has_each_answer_posted_once),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
