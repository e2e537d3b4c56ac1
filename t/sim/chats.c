/* What has become of each person's message, and of each reply. */
#include "history/shortfall.h"
#include "model.h"
#include "json/json.h"

#define DELIVERIES_MAX 3

typedef struct {
    tb_str_t id, text;
    message_t *message;
    bool is_confirmed, is_erased;
    uint32_t reported_parts, stored_parts; /* The most that a Job has said, and that is on disk. */
    uint64_t reported_in;                  /* The count of the server's stops at that report. */
} reply_t;

static struct {
    message_t messages[SIM_MESSAGES_MAX];
    reply_t *replies;
    size_t count, reply_count, reply_capacity;
    tb_records_t answers;
    tb_map_t agent_keys; /* One for each client of which an agent has subscribed. */
    size_t clients_with_agent;
} chats;

message_t *chats_write(const char *channel, const char *chat, bool is_allowed) {
    if (chats.count == SIM_MESSAGES_MAX)
        return NULL;
    chats.messages[chats.count] = (message_t){
        channel, {tb_str(chat), SIM_TEXT("p%zu", chats.count)}, .is_allowed = is_allowed};
    return &chats.messages[chats.count++];
}

message_t *chats_message(size_t index) {
    return index < chats.count ? &chats.messages[index] : NULL;
}

size_t chats_count(void) {
    return chats.count;
}

static message_t *lookup_message(tb_str_t id) {
    for (message_t *message = chats.messages; message < chats.messages + chats.count; message++)
        if (tb_str_eq(message->ref.message_id, id) || tb_str_is(id, message->inbox_id.hex))
            return message;
    return NULL;
}

static message_t *find_message(tb_str_t id) {
    message_t *message = lookup_message(id);
    SIM_CHECK(message, "nobody wrote message %.*s", TB_FMT(id));
    return message;
}

static reply_t *find_reply(tb_str_t id) {
    for (size_t i = chats.reply_count; i-- > 0;)
        if (tb_str_eq(chats.replies[i].id, id))
            return &chats.replies[i];
    sim_fail("reply %.*s is not on disk", TB_FMT(id));
}

static tb_str_t field(tb_str_t object, const char *key) {
    const tb_json_t *json = tb_json_read(sim.pool, object, &(tb_err_t){0});
    return tb_pool_copy(sim.pool, tb_json_get_string(json, key));
}

static uint64_t count_field(tb_str_t object, const char *key) {
    return tb_json_get_count(tb_json_read(sim.pool, object, &(tb_err_t){0}), key);
}

void chats_answer_stored(const tb_record_t *answer) {
    tb_records_add(&chats.answers, answer);
}

static bool is_last_word(tb_str_t text) {
    if (tb_str_starts(text, "Sorry") || tb_str_is(text, "Stopped.") ||
        tb_str_starts(text, "This conversation was erased") ||
        tb_str_is(text, "There is nothing to stop."))
        return true;
    for (tb_shortfall_t each = TB_SHORTFALL_CUT; each <= TB_SHORTFALL_STOPPED; each++)
        if (tb_str_is(text, tb_shortfall_texts[each].for_chat))
            return true;
    for (size_t i = chats.answers.count; i-- > 0;)
        if (tb_str_eq(text_of(&chats.answers.items[i]->message.msg), text))
            return chats.answers.items[i]->message.stop != TB_TOOL_USE;
    sim_fail("reply %s is no answer in a conversation's synced log", text.ptr);
}

static void store_reply(tb_str_t id, tb_str_t value) {
    const reply_t reply = {tb_pool_copy(sim.pool, id), field(value, "text"),
                           .message = find_message(field(value, "message_id"))};
    for (size_t i = 0; i < chats.reply_count; i++)
        SIM_CHECK(chats.replies[i].message != reply.message ||
                      !tb_str_eq(chats.replies[i].text, reply.text),
                  "%s is made a reply twice", reply.text.ptr);
    reply.message->has_reply = true;
    reply.message->is_closed |= is_last_word(reply.text);
    chats.replies = tb_grow(chats.replies, chats.reply_count, &chats.reply_capacity, sizeof reply);
    chats.replies[chats.reply_count++] = reply;
}

static void store_message(tb_str_t id, tb_str_t value) {
    message_t *message = find_message(field(value, "message_id"));
    SIM_CHECK(message->is_allowed && !message->is_stop, "a stranger's message, or !stop, is taken");
    SIM_CHECK(!message->inbox_id.hex[0], "%s is taken twice", message->ref.message_id.ptr);
    tb_str_copy(message->inbox_id.hex, sizeof message->inbox_id.hex, id);
    message->place = chats.clients_with_agent == sim.client_count ? sim_serial() : 0;
}

static void store_agent(tb_str_t key) {
    char *name = (char *)tb_pool_copy(sim.pool, key).ptr;
    if (tb_map_get(&chats.agent_keys, name))
        return;
    tb_map_add(&chats.agent_keys, name);
    chats.clients_with_agent++;
}

void chats_stored(tb_str_t key, tb_str_t value) {
    const bool erases = tb_str_is(value, "null");
    if (tb_str_starts(key, "agent/"))
        store_agent(key);
    if (tb_str_starts(key, "reply/")) {
        const tb_str_t id = tb_str_skip(key, strlen("reply/"));
        if (!erases) {
            store_reply(id, value);
            return;
        }
        reply_t *reply = find_reply(id);
        SIM_CHECK(reply->is_confirmed || reply->message->may_lose_replies, "reply %s is lost",
                  reply->text.ptr);
        reply->is_erased = true;
    } else if (tb_str_starts(key, "posted/")) {
        reply_t *reply = find_reply(tb_str_skip(key, strlen("posted/")));
        SIM_CHECK(!erases || reply->is_erased, "reply %s would start over", reply->text.ptr);
        reply->stored_parts = (uint32_t)count_field(value, "parts");
    } else if (tb_str_starts(key, "progress/") && !erases) {
        find_message(tb_str_skip(key, strlen("progress/")))->stored_count =
            count_field(value, "deliveries");
    } else if (tb_str_starts(key, "message/")) {
        const tb_str_t id = tb_str_skip(key, strlen("message/"));
        if (!erases) {
            store_message(id, value);
            return;
        }
        message_t *message = find_message(id);
        SIM_CHECK(message->is_closed || message->may_be_stopped,
                  "%s is given up with no answer and no apology", message->ref.message_id.ptr);
        SIM_CHECK(message->has_reply || message->may_be_stopped, "%s is answered with silence",
                  message->ref.message_id.ptr);
        message->is_erased = true;
    }
}

void chats_closed(const char *conversation, tb_str_t message_id) {
    if (message_id.len > 0) {
        find_message(message_id)->is_closed = true;
        return;
    }
    for (size_t i = 0; is_default_conversation(conversation) && i < chats.count; i++)
        chats.messages[i].is_closed |= chats.messages[i].is_in_default;
}

bool chats_was_delivered(tb_str_t message_id) {
    return find_message(message_id)->deliveries > 0;
}

void chats_stop_offered(const message_t *stop) {
    for (message_t *message = chats.messages; message < chats.messages + chats.count; message++)
        message->may_be_stopped |=
            message->channel == stop->channel && tb_str_eq(message->ref.chat, stop->ref.chat);
}

/* A chat's conversation is named after its channel and itself. */
static bool is_in_own(const message_t *message, const char *conversation) {
    return tb_str_starts(tb_conversation_id_name(tb_str(conversation)),
                         SIM_TEXT("%s-%s", message->channel, message->ref.chat.ptr).ptr);
}

void chats_conversation_cancelled(const char *conversation) {
    for (message_t *message = chats.messages; message < chats.messages + chats.count; message++)
        message->may_be_stopped |= is_default_conversation(conversation)
                                       ? message->is_in_default
                                       : is_in_own(message, conversation);
}

/* Any message may be waiting for a default conversation. */
void chats_conversation_erased(const char *conversation) {
    for (message_t *message = chats.messages; message < chats.messages + chats.count; message++)
        if (is_default_conversation(conversation) || is_in_own(message, conversation))
            message->may_be_stopped = message->may_lose_replies = true;
}

void chats_cancelled(tb_str_t message_id, const char *client) {
    message_t *message = lookup_message(message_id);
    if (!message) /* It is not synced yet, so no agent has it. */
        return;
    message->may_be_stopped = true;
    message->cancelled_in = sim.stops + 1;
    message->cancelled_for = SIM_TEXT("%s", client).ptr;
}

bool chats_is_cancelled(tb_str_t message_id, tb_str_t client) {
    const message_t *message = message_id.len > 0 ? find_message(message_id) : NULL;
    return message && message->cancelled_in == sim.stops + 1 &&
           tb_str_is(client, message->cancelled_for);
}

void chats_acked(tb_message_ref_t ref) {
    message_t *message = find_message(ref.message_id);
    SIM_CHECK(!message->is_allowed ||
                  (message->is_stop ? message->has_reply : message->inbox_id.hex[0]),
              "%s is acknowledged before it is synced", message->ref.message_id.ptr);
    sim.tallies[SIM_ACKS] += !message->is_acked;
    message->is_acked = true;
}

const message_t *chats_delivered(const tb_inbox_message_t *posted) {
    const tb_str_t text = text_of(&posted->msg);
    message_t *message = find_message(text);
    const char *name = message->ref.message_id.ptr;
    SIM_CHECK(message->inbox_id.hex[0], "%s is delivered before it is synced", name);
    SIM_CHECK(!message->is_erased && message->cancelled_in != sim.stops + 1,
              "%s is delivered after it is over", name);
    for (const message_t *other = chats.messages; other < chats.messages + chats.count; other++)
        SIM_CHECK(!other->place || other->may_be_stopped || other->place >= message->place ||
                      other->deliveries > 0 || other->channel != message->channel ||
                      !tb_str_eq(other->ref.chat, message->ref.chat),
                  "%s overtakes %s", name, other->ref.message_id.ptr);
    if (message->stops != sim.stops)
        message->deliveries = 0;
    message->stops = sim.stops;
    message->deliveries++;
    message->count_limit++;
    message->held = posted;
    message->is_in_default |= is_default_conversation(tb_inbox_message_conversation(posted));
    return message;
}

void chats_stopped_cleanly(const tb_subscriber_t *subscriber) {
    for (message_t *message = chats.messages; message < chats.messages + chats.count; message++) {
        const tb_subscriber_t *recipient =
            message->held ? tb_inbox_message_recipient(message->held) : NULL;
        if (recipient && recipient != message->held->stand_in &&
            (!subscriber || recipient == subscriber)) {
            message->count_limit--;
            message->held = NULL;
        }
    }
}

/* The write that took a delivery off the count may be lost. */
void chats_server_stopped(void) {
    for (message_t *message = chats.messages; message < chats.messages + chats.count; message++) {
        message->count_limit = message->written_count = message->stored_count;
        message->held = NULL;
    }
}

void chats_written(tb_str_t key, tb_str_t value) {
    if (!tb_str_starts(key, "progress/"))
        return;
    const tb_str_t id = tb_str_skip(key, strlen("progress/"));
    for (message_t *message = chats.messages; message < chats.messages + chats.count; message++) {
        if (!tb_str_is(id, message->inbox_id.hex))
            continue;
        message->written_count = count_field(value, "deliveries");
        if (tb_str_is(value, "null"))
            message->held = NULL;
    }
}

/* The controller's own deliveries are not seen here, so they have only the first limit. */
void chats_check_counts(void) {
    for (message_t *message = chats.messages; message < chats.messages + chats.count; message++) {
        const char *name = message->ref.message_id.ptr;
        SIM_CHECK(message->written_count <= DELIVERIES_MAX, "%s is begun a fourth time", name);
        SIM_CHECK(!message->place || message->written_count <= message->count_limit,
                  "a clean stop counts against %s", name);
    }
}

void chats_sending(const char *channel, const tb_outgoing_reply_t *sent) {
    const reply_t *reply = find_reply(sent->id);
    SIM_CHECK(!reply->is_erased, "reply %s is sent after it is over", reply->text.ptr);
    SIM_CHECK(tb_str_eq(sent->text, reply->text) && strcmp(channel, reply->message->channel) == 0 &&
                  tb_str_eq(sent->ref.chat, reply->message->ref.chat),
              "reply %s has changed, or goes to another chat", reply->text.ptr);
    const uint32_t posted =
        reply->reported_in == sim.stops ? reply->reported_parts : reply->stored_parts;
    SIM_CHECK(sent->posted_parts == posted, "reply %s goes on after part %u, and not %u",
              reply->text.ptr, sent->posted_parts, posted);
}

void chats_progress_reported(tb_str_t id, uint32_t posted_parts) {
    reply_t *reply = find_reply(id);
    reply->reported_parts = posted_parts;
    reply->reported_in = sim.stops;
}

void chats_confirmed(tb_str_t id) {
    reply_t *reply = find_reply(id);
    sim.tallies[SIM_REPLIES] += !reply->is_confirmed;
    reply->is_confirmed = true;
}

const char *chats_unfinished(void) {
    for (const message_t *message = chats.messages; message < chats.messages + chats.count;
         message++)
        if (!message->is_acked || (message->is_allowed && !message->is_stop && !message->is_erased))
            return message->ref.message_id.ptr;
    for (size_t i = 0; i < chats.reply_count; i++)
        if (!chats.replies[i].is_erased || chats.replies[i].stored_parts > 0)
            return chats.replies[i].text.ptr;
    return NULL;
}
