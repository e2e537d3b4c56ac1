/* What has become of each person's message, and of each reply. */
#include "model.h"
#include "json/json.h"

#define DELIVERIES_MAX 3

typedef struct {
    tb_str_t id, text;
    message_t *message;
    bool is_confirmed, is_erased;
} reply_t;

static struct {
    message_t messages[SIM_MESSAGES_MAX];
    reply_t *replies;
    size_t count, reply_count, reply_capacity;
    tb_records_t answers;
    bool expects_agent;
} post;

message_t *post_write(const char *channel, const char *chat, bool is_allowed) {
    if (post.count == SIM_MESSAGES_MAX)
        return NULL;
    post.messages[post.count] = (message_t){
        channel, {tb_str(chat), SIM_TEXT("p%zu", post.count)}, .is_allowed = is_allowed};
    return &post.messages[post.count++];
}

message_t *post_message(size_t index) {
    return index < post.count ? &post.messages[index] : NULL;
}

size_t post_count(void) {
    return post.count;
}

static message_t *find_message(tb_str_t id) {
    for (message_t *message = post.messages; message < post.messages + post.count; message++)
        if (tb_str_eq(message->ref.message_id, id) || tb_str_is(id, message->letter.hex))
            return message;
    sim_fail("nobody wrote message %.*s", TB_FMT(id));
}

static reply_t *find_reply(tb_str_t id) {
    for (size_t i = post.reply_count; i-- > 0;)
        if (tb_str_eq(post.replies[i].id, id))
            return &post.replies[i];
    sim_fail("reply %.*s is not on disk", TB_FMT(id));
}

static tb_str_t field(tb_str_t object, const char *key) {
    const tb_json_t *json = tb_json_read(sim.pool, object, &(tb_err_t){0});
    return tb_pool_copy(sim.pool, tb_json_get_string(json, key));
}

void post_answer_stored(const tb_record_t *answer) {
    tb_records_add(&post.answers, answer);
}

static bool is_last_word(tb_str_t text) {
    if (tb_str_starts(text, "Sorry"))
        return true;
    for (size_t i = post.answers.count; i-- > 0;)
        if (tb_str_eq(text_of(&post.answers.items[i]->message.msg), text))
            return post.answers.items[i]->message.stop != TB_TOOL_USE;
    sim_fail("reply %s is no answer in a conversation's synced log", text.ptr);
}

static void store_reply(tb_str_t id, tb_str_t value) {
    const reply_t reply = {tb_pool_copy(sim.pool, id), field(value, "text"),
                           .message = find_message(field(value, "message_id"))};
    for (size_t i = 0; i < post.reply_count; i++)
        SIM_CHECK(post.replies[i].message != reply.message ||
                      !tb_str_eq(post.replies[i].text, reply.text),
                  "%s is made a reply twice", reply.text.ptr);
    reply.message->is_closed |= is_last_word(reply.text);
    post.replies = tb_grow(post.replies, post.reply_count, &post.reply_capacity, sizeof reply);
    post.replies[post.reply_count++] = reply;
}

static void store_message(tb_str_t id, tb_str_t value) {
    message_t *message = find_message(field(value, "message_id"));
    SIM_CHECK(message->is_allowed, "a stranger's message is taken");
    SIM_CHECK(!message->letter.hex[0], "%s is taken twice", message->ref.message_id.ptr);
    tb_str_copy(message->letter.hex, sizeof message->letter.hex, id);
    message->place = post.expects_agent ? sim_serial() : 0;
}

void post_stored(tb_str_t key, tb_str_t value) {
    const bool erases = tb_str_is(value, "null");
    post.expects_agent |= tb_str_starts(key, "agent/");
    if (tb_str_starts(key, "reply/")) {
        const tb_str_t id = tb_str_skip(key, strlen("reply/"));
        if (!erases) {
            store_reply(id, value);
            return;
        }
        reply_t *reply = find_reply(id);
        SIM_CHECK(reply->is_confirmed, "reply %s is lost", reply->text.ptr);
        reply->is_erased = true;
    } else if (tb_str_starts(key, "message/")) {
        const tb_str_t id = tb_str_skip(key, strlen("message/"));
        if (!erases) {
            store_message(id, value);
            return;
        }
        message_t *message = find_message(id);
        SIM_CHECK(message->is_closed, "%s is given up with no answer and no apology",
                  message->ref.message_id.ptr);
        message->is_erased = true;
    }
}

void post_closed(const char *conversation, tb_str_t letter) {
    if (letter.len > 0) {
        find_message(letter)->is_closed = true;
        return;
    }
    for (size_t i = 0; strcmp(conversation, "default") == 0 && i < post.count; i++)
        post.messages[i].is_closed |= post.messages[i].is_in_default;
}

bool post_was_delivered(tb_str_t letter) {
    return find_message(letter)->deliveries > 0;
}

void post_acked(tb_message_ref_t ref) {
    message_t *message = find_message(ref.message_id);
    SIM_CHECK(!message->is_allowed || message->letter.hex[0],
              "%s is acknowledged before it is synced", message->ref.message_id.ptr);
    sim.tallies[SIM_ACKS] += !message->is_acked;
    message->is_acked = true;
}

void post_delivered(tb_str_t text, const char *conversation) {
    message_t *message = find_message(text);
    const char *name = message->ref.message_id.ptr;
    SIM_CHECK(message->letter.hex[0], "%s is delivered before it is synced", name);
    SIM_CHECK(!message->is_erased, "%s is delivered after it is over", name);
    for (const message_t *other = post.messages; other < post.messages + post.count; other++)
        SIM_CHECK(!other->place || other->place >= message->place || other->deliveries > 0 ||
                      other->channel != message->channel ||
                      !tb_str_eq(other->ref.chat, message->ref.chat),
                  "%s overtakes %s", name, other->ref.message_id.ptr);
    /* A stop may lose the count. */
    if (message->stops != sim.stops)
        message->deliveries = 0;
    message->stops = sim.stops;
    SIM_CHECK(++message->deliveries <= DELIVERIES_MAX, "%s is delivered a fourth time", name);
    message->is_in_default |= strcmp(conversation, "default") == 0;
}

void post_sending(const char *channel, tb_message_ref_t ref, tb_str_t id, tb_str_t text) {
    const reply_t *reply = find_reply(id);
    SIM_CHECK(!reply->is_erased, "reply %s is sent after it is over", reply->text.ptr);
    SIM_CHECK(tb_str_eq(text, reply->text) && strcmp(channel, reply->message->channel) == 0 &&
                  tb_str_eq(ref.chat, reply->message->ref.chat),
              "reply %s has changed, or goes to another chat", reply->text.ptr);
}

void post_confirmed(tb_str_t id) {
    reply_t *reply = find_reply(id);
    sim.tallies[SIM_REPLIES] += !reply->is_confirmed;
    reply->is_confirmed = true;
}

const char *post_unfinished(void) {
    for (const message_t *message = post.messages; message < post.messages + post.count; message++)
        if (!message->is_acked || (message->is_allowed && !message->is_erased))
            return message->ref.message_id.ptr;
    for (size_t i = 0; i < post.reply_count; i++)
        if (!post.replies[i].is_erased)
            return post.replies[i].text.ptr;
    return NULL;
}
