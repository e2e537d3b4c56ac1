#include "inbox/channel_messages.h"

#include "core/utf8.h"
#include "history/chat.h"
#include "history/erasure.h"
#include "history/limits.h"
#include "inbox/contents.h"
#include "inbox/responder.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#define STOP_COMMAND "!stop"
#define FINGERPRINTS_MAX (16 * TB_KIB) /* Enough for about a thousand answers. */

struct tb_channel_messages {
    tb_channel_messages_deps_t deps;
    tb_list_t list;
    tb_contents_t contents;
    tb_map_t subscribed; /* The names of the clients of which an agent has ever subscribed. */
};

typedef struct {
    tb_inbox_message_t posted;
    tb_link_t link;
    tb_pool_t *pool; /* Holds the message itself. */
    const tb_channel_messages_deps_t *deps;
    tb_arrival_t arrival;
    tb_content_t content;
    tb_responder_t *responder;
    uint64_t mark; /* The message is not delivered before this is synced. */
    bool is_over;
    bool is_counted; /* The latest delivery is among `deliveries`. */

    /* Its progress, which is stored. */
    bool was_delivered;    /* Stored as the fact that there is any progress. */
    uint64_t deliveries;   /* Those that count. */
    uint64_t lost_leaders; /* Deliveries that a leader's end cut short. They count separately. */
    tb_buf_t fingerprints; /* Of the answers that have been made replies. */
    uint64_t replied_turn; /* The turn of the latest of those. An older file has only this. */
} message_t;

#define MESSAGE_OF(each) TB_OWNER(each, message_t, link)
#define OWNER_OF(inbox_message) TB_OWNER(inbox_message, message_t, posted)

static void forget(message_t *message) {
    tb_inbox_withdraw(&message->posted);
    tb_list_remove(&message->link);
    tb_content_free(&message->content);
    tb_responder_free(message->responder);
    tb_buf_free(&message->fingerprints);
    tb_pool_free(message->pool);
}

/* The next review frees the message, because its responder's turn may still be ending. */
static void erase(message_t *message) {
    tb_inbox_file_erase(message->deps->file, TB_STORED_MESSAGE, &message->posted.id);
    tb_inbox_file_erase(message->deps->file, TB_STORED_PROGRESS, &message->posted.id);
    tb_inbox_withdraw(&message->posted);
    message->is_over = true;
}

static void store_progress(const message_t *message) {
    tb_inbox_file_t *file = message->deps->file;
    tb_buf_t *out = tb_inbox_file_begin_entry(file, TB_STORED_PROGRESS, &message->posted.id, NULL);
    tb_json_add_uint(out, "deliveries", message->deliveries);
    if (tb_conf_has_database(tb_host_conf(message->deps->host))) {
        tb_json_add_flag(out, "under_way", message->is_counted);
        tb_json_add_uint(out, "lost_leaders", message->lost_leaders);
    }
    tb_json_add_uint(out, "replied_turn", message->replied_turn);
    tb_json_add_optional(out, "conversation", tb_str(message->posted.conversation));
    tb_json_add_optional(out, "replied", tb_buf_str(&message->fingerprints));
    tb_inbox_file_end_entry(file);
}

static void add_reply(const message_t *message, tb_str_t text) {
    tb_replies_add(message->deps->replies, &message->arrival, tb_str(message->posted.conversation),
                   text);
}

/* ---- What the inbox tells ---- */

static void show_work(const message_t *message, bool is_working) {
    tb_channel_stream_t *stream =
        tb_channel_job_stream(tb_channel_jobs_find(message->deps->jobs, message->arrival.channel));
    if (stream)
        stream->working(stream, message->arrival.ref, is_working);
}

static bool on_prepare(tb_inbox_message_t *posted) {
    return tb_content_prepare(&OWNER_OF(posted)->content);
}

static void on_delivered(tb_inbox_message_t *posted) {
    message_t *message = OWNER_OF(posted);
    posted->is_repeat = message->was_delivered;
    if (!message->was_delivered)
        store_progress(message);
    message->was_delivered = true;
    show_work(message, true);
}

static void on_began(tb_inbox_message_t *posted) {
    message_t *message = OWNER_OF(posted);
    message->is_counted = true;
    message->deliveries++;
    store_progress(message);
}

static void on_interrupted(tb_inbox_message_t *posted) {
    message_t *message = OWNER_OF(posted);
    if (!message->is_counted)
        return;
    message->is_counted = false;
    message->deliveries--;
    store_progress(message);
}

/* Returns false if the answer has been made a reply before. The turn's number alone would not tell:
 * a crash may lose an earlier turn's reply, and a message may be delivered again in another
 * conversation. So the fingerprint has a hash of the text too. */
static bool add_fingerprint(message_t *message, uint64_t turn, tb_str_t text) {
    tb_buf_t *fingerprints = &message->fingerprints;
    char fingerprint[32];
    snprintf(fingerprint, sizeof fingerprint, " %" PRIu64 ":%.8s", turn, tb_sha256(text).hex);
    if (tb_str_has(tb_buf_str(fingerprints), fingerprint))
        return false;
    if (fingerprints->len > FINGERPRINTS_MAX)
        tb_buf_consume(fingerprints, fingerprints->len - FINGERPRINTS_MAX);
    tb_buf_puts(fingerprints, fingerprint);
    return true;
}

static void on_answered(tb_inbox_message_t *posted, const tb_record_t *answer, bool is_replay) {
    message_t *message = OWNER_OF(posted);
    const tb_message_t *msg = &answer->message.msg;
    if (is_replay && message->fingerprints.len == 0 && answer->turn <= message->replied_turn)
        return;
    tb_buf_t text = {0};
    for (size_t i = 0; i < msg->block_count; i++)
        if (msg->blocks[i].type == TB_TEXT)
            tb_buf_add(&text, msg->blocks[i].data);
    if (!tb_utf8_blank(tb_buf_str(&text)) &&
        (add_fingerprint(message, answer->turn, tb_buf_str(&text)) || !is_replay)) {
        add_reply(message, tb_buf_str(&text));
        message->replied_turn = answer->turn;
        store_progress(message);
    }
    tb_buf_free(&text);
}

/* The chat is not shown the error's own text, which may name credentials, paths and the provider.
 */
static void report_failure(const message_t *message, int32_t code, tb_error_kind_t kind) {
    const char *advice = kind == TB_ERROR_INPUT    ? "The model refused this message."
                         : kind == TB_ERROR_CONFIG ? "Please tell the operator."
                                                   : "Please try again later.";
    tb_err_t line;
    tb_err_set(&line, "Sorry, the agent could not answer (error %d). %s", (int)code, advice);
    tb_host_warn(message->deps->host, "chat messages that failed",
                 "channel \"%s\": a message failed with error %d", message->arrival.channel.ptr,
                 (int)code);
    add_reply(message, tb_str(line.text));
}

static void deliver_again(message_t *message) {
    message->is_counted = false;
    tb_inbox_put_back(&message->posted);
    message->posted.is_parked = message->deliveries >= TB_DELIVERIES_MAX;
}

/* The progress is stored only as a probe: once that write is synced, the disk works again. */
static void wait_for_disk(message_t *message) {
    store_progress(message);
    message->mark = tb_inbox_file_mark(message->deps->file);
    message->posted.is_incomplete = true;
}

static void on_ended(tb_inbox_message_t *posted, tb_task_end_t end, const tb_turn_error_t *error) {
    message_t *message = OWNER_OF(posted);
    show_work(message, false);
    if (end == TB_TASK_DONE) {
        if (posted->shortfall != TB_SHORTFALL_NONE)
            add_reply(message, tb_str(tb_shortfall_texts[posted->shortfall].for_chat));
        erase(message);
    } else if (end == TB_TASK_CANCELLED) {
        if (error->code == TB_ERASED_CODE)
            tb_replies_add(message->deps->replies, &message->arrival, TB_STR(""),
                           TB_STR("This conversation was erased, and your message with it."));
        erase(message);
    } else if (tb_turn_error_is_log_failure(error)) {
        wait_for_disk(message);
        deliver_again(message);
    } else if (end == TB_TASK_ABANDONED || tb_turns_are_draining(message->deps->turns)) {
        deliver_again(message); /* After a drain, the next server does that. */
    } else {
        report_failure(message, error->code, error->kind);
        erase(message);
    }
}

/* ---- Adding a message ---- */

/* The message has no content yet, and stays parked until its first review. */
static message_t *post(tb_channel_messages_t *messages, const tb_id_t *id,
                       const tb_arrival_t *arrival, tb_str_t client, tb_str_t sender, size_t size) {
    static const tb_inbox_message_handlers_t handlers = {.prepare = on_prepare,
                                                         .delivered = on_delivered,
                                                         .began = on_began,
                                                         .interrupted = on_interrupted,
                                                         .answered = on_answered,
                                                         .ended = on_ended};
    const tb_channel_messages_deps_t *deps = &messages->deps;
    tb_pool_t *pool = tb_pool_new();
    message_t *message = TB_NEW(pool, message_t, 1);
    *message = (message_t){.pool = pool, .deps = deps, .arrival = tb_arrival_copy(pool, arrival)};
    message->responder = tb_responder_new(deps->host, deps->turns, message->arrival.channel.ptr);
    message->posted = (tb_inbox_message_t){.handlers = &handlers,
                                           .id = *id,

                                           .sender = tb_validate_text(pool, sender),
                                           .size = size,
                                           .is_parked = true};
    tb_str_copy(message->posted.client, sizeof message->posted.client, client);
    tb_chat_conversation(message->posted.own_conversation, arrival->channel, arrival->ref.chat);
    tb_content_init(&message->content, &messages->contents, &message->posted);
    tb_list_append(&messages->list, &message->link);
    tb_inbox_post(deps->inbox, &message->posted);
    return message;
}

static bool is_in_chat(const message_t *message, const tb_arrival_t *arrival) {
    return !message->is_over && tb_str_eq(message->arrival.ref.chat, arrival->ref.chat) &&
           tb_str_eq(message->arrival.channel, arrival->channel);
}

/* A phone's keyboard may capitalise the word. */
static bool is_stop_command(const tb_message_t *msg) {
    if (msg->block_count != 1 || msg->blocks[0].type != TB_TEXT)
        return false;
    return tb_str_eq_any_case(tb_str_trim(msg->blocks[0].data), TB_STR(STOP_COMMAND));
}

/* Cancels the chat's oldest message, whether its task has begun or not. Returns the reply. */
static const char *stop_task(const tb_channel_messages_t *messages, const tb_arrival_t *arrival) {
    TB_LIST_EACH (link, &messages->list) {
        if (is_in_chat(MESSAGE_OF(link), arrival)) {
            tb_inbox_cancel_message(&MESSAGE_OF(link)->posted, NULL);
            return "Stopped.";
        }
    }
    return "There is nothing to stop.";
}

static size_t count_in_chat(const tb_channel_messages_t *messages, const tb_arrival_t *arrival) {
    size_t count = 0;
    TB_LIST_EACH (link, &messages->list)
        count += is_in_chat(MESSAGE_OF(link), arrival);
    return count;
}

/* What to tell a person whose message cannot be taken, or NULL if it can. */
static const char *find_refusal(const tb_channel_messages_t *messages, const tb_arrival_t *arrival,
                                const tb_message_t *msg) {
    if (msg->block_count > TB_BLOCKS_MAX || tb_message_json_size(msg) > TB_INBOX_MESSAGE_MAX)
        return "Sorry, that message is too large. Please send less.";
    const tb_channel_t *channel =
        tb_conf_channel(tb_host_conf(messages->deps.host), arrival->channel);
    if (count_in_chat(messages, arrival) >= TB_CHAT_WAITING_MAX ||
        !tb_inbox_is_within_share(messages->deps.inbox, tb_str(tb_channel_client(channel)),
                                  tb_message_json_size(msg)))
        return "Sorry, too many messages are waiting. Please send that one again later.";
    return NULL;
}

bool tb_channel_messages_add(tb_channel_messages_t *messages, const tb_id_t *id,
                             const tb_arrival_t *arrival, tb_str_t sender,
                             const tb_message_t *msg) {
    tb_inbox_file_t *file = messages->deps.file;
    if (is_stop_command(msg)) {
        tb_replies_add(messages->deps.replies, arrival, TB_STR(""),
                       tb_str(stop_task(messages, arrival)));
        return true;
    }
    const char *refusal = find_refusal(messages, arrival, msg);
    if (refusal) {
        tb_replies_add(messages->deps.replies, arrival, TB_STR(""), tb_str(refusal));
        return false;
    }
    const tb_str_t client =
        tb_str(tb_conf_channel(tb_host_conf(messages->deps.host), arrival->channel)->client);
    message_t *message = post(messages, id, arrival, client, sender, tb_message_json_size(msg));
    tb_content_set(&message->content, msg);
    tb_buf_t *out = tb_inbox_file_begin_entry(file, TB_STORED_MESSAGE, id, arrival);
    tb_json_add_optional(out, "client", client); /* For as long as the channel is missing. */
    tb_json_add_string(out, "sender", sender);
    tb_blocks_put(out, message->posted.msg.blocks, message->posted.msg.block_count);
    tb_inbox_file_end_entry(file);
    message->mark = tb_inbox_file_mark(file);
    return true;
}

static message_t *find(const tb_channel_messages_t *messages, const tb_id_t *id) {
    TB_LIST_EACH (link, &messages->list)
        if (!MESSAGE_OF(link)->is_over && strcmp(MESSAGE_OF(link)->posted.id.hex, id->hex) == 0)
            return MESSAGE_OF(link);
    return NULL;
}

bool tb_channel_messages_has(const tb_channel_messages_t *messages, const tb_id_t *id) {
    return find(messages, id) != NULL;
}

/* ---- Clients that have an agent ---- */

static bool expects_agent(const tb_channel_messages_t *messages, const char *client) {
    return tb_host_conf(messages->deps.host)->mode == TB_MODE_SIDECAR ||
           tb_map_get(&messages->subscribed, client);
}

/* False if that was known. */
static bool note_agent(tb_channel_messages_t *messages, tb_str_t client) {
    char name[TB_CLIENT_NAME_SIZE];
    tb_str_copy(name, sizeof name, tb_client_or_default(client));
    if (expects_agent(messages, name))
        return false;
    tb_map_add(&messages->subscribed, memcpy(tb_alloc(sizeof name), name, sizeof name));
    return true;
}

void tb_channel_messages_expect_agent(tb_channel_messages_t *messages, tb_str_t client) {
    if (!note_agent(messages, client))
        return;
    const bool is_default = tb_str_is(client, TB_DEFAULT_CLIENT);
    tb_id_t id;
    tb_str_copy(id.hex, sizeof id.hex,
                is_default ? TB_STR("subscribed") : tb_str(tb_sha256(client).hex));
    tb_buf_t *out = tb_inbox_file_begin_entry(messages->deps.file, TB_STORED_AGENT, &id, NULL);
    if (!is_default)
        tb_json_add_string(out, "client", client);
    tb_inbox_file_end_entry(messages->deps.file);
}

/* ---- Restoring ---- */

static bool restore_message(tb_channel_messages_t *messages, const tb_stored_entry_t *entry) {
    tb_message_t msg;
    if (!tb_message_get(&entry->source, &msg))
        return false;
    const tb_json_t *json = entry->source.json;
    const size_t size_on_disk = tb_json_get_count(json, "content_size");
    message_t *message =
        post(messages, &entry->id, &entry->arrival, tb_json_get_string(json, "client"),
             tb_json_get_string(json, "sender"),
             size_on_disk > 0 ? size_on_disk : tb_message_json_size(&msg));
    if (size_on_disk == 0)
        tb_content_set(&message->content, &msg);
    return true;
}

/* An entry that cannot be used stays in the file, for the operator to correct. */
bool tb_channel_messages_take_content(tb_channel_messages_t *messages,
                                      const tb_stored_entry_t *entry) {
    message_t *message = find(messages, &entry->id);
    if (!message || !message->content.is_fetching)
        return true;
    tb_message_t msg;
    if (tb_message_get(&entry->source, &msg) &&
        (msg.block_count > 0 || tb_fail(entry->source.err, "it has no content"))) {
        tb_content_set(&message->content, &msg);
        return true;
    }
    tb_inbox_withdraw(&message->posted);
    message->is_over = true;
    return false;
}

static bool restore_progress(tb_channel_messages_t *messages, const tb_stored_entry_t *entry) {
    const tb_json_t *json = entry->source.json;
    message_t *message = find(messages, &entry->id);
    if (!message)
        return tb_fail(entry->source.err, "its message is missing");
    message->was_delivered = true;
    message->deliveries = tb_json_get_count(json, "deliveries");
    message->lost_leaders = tb_json_get_count(json, "lost_leaders");
    if (tb_json_get_bool(json, "under_way") && message->deliveries > 0) {
        message->deliveries--;
        message->lost_leaders++;
    }
    message->replied_turn = tb_json_get_count(json, "replied_turn");
    tb_str_copy(message->posted.conversation, sizeof message->posted.conversation,
                tb_json_get_string(json, "conversation"));
    message->posted.has_had_text = message->replied_turn > 0;
    tb_buf_add(&message->fingerprints, tb_json_get_string(json, "replied"));
    return true;
}

bool tb_channel_messages_restore(tb_channel_messages_t *messages, const tb_stored_entry_t *entry) {
    if (entry->kind == TB_STORED_MESSAGE)
        return restore_message(messages, entry);
    if (entry->kind == TB_STORED_PROGRESS)
        return restore_progress(messages, entry);
    note_agent(messages, tb_json_get_string(entry->source.json, "client"));
    return true;
}

/* ---- All messages ---- */

static void review(const tb_channel_messages_t *messages, message_t *message) {
    const tb_channel_messages_deps_t *deps = &messages->deps;
    if (tb_arrival_has_expired(&message->arrival, deps->host, deps->scheduler)) {
        tb_log(TB_WARN, "dropping an old message, since channel \"%s\" has gone",
               message->arrival.channel.ptr);
        erase(message);
        return;
    }
    if (message->deliveries >= TB_DELIVERIES_MAX || message->lost_leaders >= TB_LOST_LEADERS_MAX) {
        report_failure(message, 503, TB_ERROR_OTHER);
        erase(message);
        return;
    }
    const tb_channel_t *channel =
        tb_conf_channel(tb_host_conf(deps->host), message->arrival.channel);
    const tb_str_t model = tb_str(channel ? channel->target_model : "");
    tb_inbox_message_t *posted = &message->posted;
    tb_str_copy(posted->model, sizeof posted->model, model);
    if (channel)
        memcpy(posted->client, channel->client, sizeof posted->client);
    const tb_str_t client = tb_inbox_message_client(posted);
    const bool may_answer_ourselves = model.len > 0 && !expects_agent(messages, client.ptr);
    posted->stand_in = may_answer_ourselves ? tb_responder_subscriber(message->responder) : NULL;
    posted->is_incomplete = !tb_inbox_file_has_synced(deps->file, message->mark);
    posted->is_parked = !channel || !tb_conf_client(tb_host_conf(deps->host), client);
}

/* A message that a turn still works on stays its client's. But if its channel has gone to another
 * client, it is not delivered until that turn has ended and it has been reviewed. */
static void park_if_reassigned(const tb_channel_messages_t *messages, message_t *message) {
    const tb_channel_t *channel =
        tb_conf_channel(tb_host_conf(messages->deps.host), message->arrival.channel);
    if (channel &&
        !tb_str_is(tb_inbox_message_client(&message->posted), tb_channel_client(channel)))
        message->posted.is_parked = true;
}

/* A responder may have to ask again. An agent has read the message once it has opened a turn. */
static bool needs_content(const message_t *message) {
    const tb_subscriber_t *recipient = tb_inbox_message_recipient(&message->posted);
    return !tb_inbox_file_has_synced(message->deps->file, message->mark) ||
           (recipient && (recipient == tb_responder_subscriber(message->responder) ||
                          !tb_inbox_message_has_open_turn(&message->posted)));
}

void tb_channel_messages_review(tb_channel_messages_t *messages) {
    TB_LIST_EACH (link, &messages->list) {
        message_t *message = MESSAGE_OF(link);
        if (message->is_over && !tb_responder_has_open_turn(message->responder)) {
            tb_inbox_let_rest(messages->deps.inbox, message->posted.conversation);
            forget(message);
            continue;
        }
        tb_content_review(&message->content, needs_content(message));
        if (message->is_over || tb_inbox_message_is_delivered(&message->posted))
            continue;
        if (tb_inbox_message_has_open_turn(&message->posted))
            park_if_reassigned(messages, message);
        else
            review(messages, message);
    }
}

void tb_channel_messages_run_responders(tb_channel_messages_t *messages) {
    TB_LIST_EACH (link, &messages->list)
        if (!MESSAGE_OF(link)->is_over)
            tb_responder_tick(MESSAGE_OF(link)->responder);
}

void tb_channel_messages_show_work(const tb_channel_messages_t *messages, const char *channel) {
    TB_LIST_EACH (link, &messages->list) {
        const message_t *message = MESSAGE_OF(link);
        if (tb_inbox_message_is_delivered(&message->posted) &&
            tb_str_is(message->arrival.channel, channel))
            show_work(message, true);
    }
}

size_t tb_channel_messages_count(const tb_channel_messages_t *messages, const char *channel) {
    size_t count = 0;
    TB_LIST_EACH (link, &messages->list)
        count +=
            !MESSAGE_OF(link)->is_over && tb_str_is(MESSAGE_OF(link)->arrival.channel, channel);
    return count;
}

tb_channel_messages_t *tb_channel_messages_new(const tb_channel_messages_deps_t *deps) {
    tb_channel_messages_t *messages = tb_alloc(sizeof *messages);
    messages->deps = *deps;
    messages->contents = (tb_contents_t){.host = deps->host, .file = deps->file};
    tb_list_init(&messages->list);
    return messages;
}

void tb_channel_messages_forget_all(tb_channel_messages_t *messages) {
    TB_LIST_EACH (link, &messages->list) {
        tb_inbox_withdraw(&MESSAGE_OF(link)->posted);
        MESSAGE_OF(link)->is_over = true;
    }
    for (char *client; (client = tb_map_any(&messages->subscribed)); free(client))
        tb_map_remove(&messages->subscribed, client);
}

void tb_channel_messages_free(tb_channel_messages_t *messages) {
    tb_channel_messages_forget_all(messages);
    TB_LIST_EACH (link, &messages->list)
        forget(MESSAGE_OF(link));
    free(messages);
}
