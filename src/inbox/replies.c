#include "inbox/replies.h"

#include "core/list.h"
#include "core/memory_account.h"
#include "core/utf8.h"
#include "history/chat.h"
#include "inbox/inbox.h"

#include <stdlib.h>

#define REPLIES_MAX 4096              /* In one channel. */
#define REPLY_BYTES_MAX (64 * TB_MIB) /* In all channels together. */
#define ERROR_SHOWN_MAX 400

struct tb_replies {
    tb_host_t *host;
    const tb_scheduler_t *scheduler;
    tb_inbox_file_t *file;
    const tb_channel_jobs_t *jobs;
    tb_list_t list;
    tb_memory_share_t memory; /* Of their texts. */
};

typedef struct {
    tb_link_t link;
    tb_pool_t *pool; /* Holds the reply itself. */
    tb_id_t id;
    tb_arrival_t arrival;  /* Of the message that it answers. */
    tb_str_t conversation; /* Its id. Empty if no agent has had that message. */
    tb_str_t text;
    uint32_t posted_parts;
    uint64_t mark;    /* The reply is not sent before this is synced. */
    uint64_t sent_on; /* The connection on which it was last sent, or 0. */
} reply_t;

#define REPLY_OF(each) TB_OWNER(each, reply_t, link)

static reply_t *add(tb_replies_t *replies, const tb_id_t *id, const tb_arrival_t *arrival,
                    tb_str_t conversation, tb_str_t text) {
    tb_pool_t *pool = tb_pool_new();
    reply_t *reply = TB_NEW(pool, reply_t, 1);
    *reply = (reply_t){.pool = pool,
                       .id = *id,
                       .arrival = tb_arrival_copy(pool, arrival),
                       .conversation = tb_pool_copy(pool, conversation),
                       .text = tb_pool_copy(pool, text)};
    tb_list_append(&replies->list, &reply->link);
    tb_memory_set(&replies->memory, replies->memory.bytes + text.len);
    return reply;
}

static void forget(tb_replies_t *replies, reply_t *reply) {
    tb_memory_set(&replies->memory, replies->memory.bytes - reply->text.len);
    tb_list_remove(&reply->link);
    tb_pool_free(reply->pool);
}

static void erase(tb_replies_t *replies, reply_t *reply) {
    tb_inbox_file_erase(replies->file, TB_STORED_REPLY, &reply->id);
    if (reply->posted_parts > 0)
        tb_inbox_file_erase(replies->file, TB_STORED_POSTED, &reply->id);
    forget(replies, reply);
}

static reply_t *find(const tb_replies_t *replies, tb_str_t channel, tb_str_t id) {
    TB_LIST_EACH (link, &replies->list)
        if (tb_str_is(id, REPLY_OF(link)->id.hex) &&
            tb_str_eq(REPLY_OF(link)->arrival.channel, channel))
            return REPLY_OF(link);
    return NULL;
}

void tb_replies_add(tb_replies_t *replies, const tb_arrival_t *arrival, tb_str_t conversation,
                    tb_str_t text) {
    const tb_id_t id = tb_host_new_id(replies->host);
    tb_buf_t *out = tb_inbox_file_begin_entry(replies->file, TB_STORED_REPLY, &id, arrival);
    tb_json_add_optional(out, "conversation", conversation);
    tb_json_add_string(out, "text", text);
    tb_inbox_file_end_entry(replies->file);
    add(replies, &id, arrival, conversation, text)->mark = tb_inbox_file_mark(replies->file);
}

void tb_replies_restore(tb_replies_t *replies, const tb_stored_entry_t *entry) {
    const tb_json_t *json = entry->source.json;
    if (entry->kind == TB_STORED_REPLY) {
        add(replies, &entry->id, &entry->arrival, tb_json_get_string(json, "conversation"),
            tb_json_get_string(json, "text"));
        return;
    }
    reply_t *reply = find(replies, entry->arrival.channel, tb_str(entry->id.hex));
    if (reply)
        reply->posted_parts = (uint32_t)tb_json_get_count(json, "parts");
    else /* A version that does not know such entries has finished the reply. */
        tb_inbox_file_erase(replies->file, TB_STORED_POSTED, &entry->id);
}

void tb_replies_send(tb_replies_t *replies) {
    TB_LIST_EACH (link, &replies->list) {
        reply_t *reply = REPLY_OF(link);
        if (!tb_inbox_file_has_synced(replies->file, reply->mark) ||
            tb_channel_jobs_are_handing_over(replies->jobs, reply->arrival.channel.ptr))
            continue;
        const tb_channel_job_t *job = tb_channel_jobs_find(replies->jobs, reply->arrival.channel);
        tb_channel_stream_t *stream = tb_channel_job_stream(job);
        if (stream && reply->sent_on != tb_channel_job_connection(job)) {
            reply->sent_on = tb_channel_job_connection(job);
            stream->send(stream, &(tb_outgoing_reply_t){reply->arrival.ref, tb_str(reply->id.hex),
                                                        reply->text, reply->posted_parts});
        } else if (!stream &&
                   tb_arrival_has_expired(&reply->arrival, replies->host, replies->scheduler)) {
            tb_log(TB_WARN, "dropping an old reply, since channel \"%s\" has gone",
                   reply->arrival.channel.ptr);
            erase(replies, reply);
        }
    }
}

void tb_replies_note_progress(tb_replies_t *replies, const tb_channel_job_t *job, tb_str_t id,
                              uint32_t posted_parts) {
    reply_t *reply = find(replies, tb_str(tb_channel_job_name(job)), id);
    /* No part is empty, which bounds the writes that a Job can cause. */
    if (!reply || posted_parts <= reply->posted_parts || posted_parts > reply->text.len)
        return;
    reply->posted_parts = posted_parts;
    tb_buf_t *out =
        tb_inbox_file_begin_entry(replies->file, TB_STORED_POSTED, &reply->id, &reply->arrival);
    tb_json_add_uint(out, "parts", posted_parts);
    tb_inbox_file_end_entry(replies->file);
}

void tb_replies_confirm(tb_replies_t *replies, tb_channel_job_t *job, tb_str_t id, tb_str_t error) {
    const char *channel = tb_channel_job_name(job);
    reply_t *reply = find(replies, tb_str(channel), id);
    if (!reply)
        return;
    if (error.len > 0) {
        tb_log(TB_WARN, "channel \"%s\": a reply cannot be posted: %.*s", channel,
               TB_FMT(tb_utf8_cut(error, ERROR_SHOWN_MAX)));
        tb_channel_job_totals(job)->unpostable++;
    } else {
        tb_channel_job_totals(job)->posted++;
    }
    erase(replies, reply);
}

/* A reply does not say whose it is, so one that names no conversation goes by its chat alone. */
static bool belongs_to(const tb_replies_t *replies, const reply_t *reply, tb_str_t conversation) {
    char own_name[TB_CONVERSATION_NAME_MAX + 1] = "";
    if (reply->conversation.len == 0)
        tb_chat_conversation(own_name, reply->arrival.channel, reply->arrival.ref.chat);
    const tb_chat_origin_t origin = {tb_conversation_id_client(conversation), tb_str(own_name),
                                     reply->conversation};
    return tb_chat_belongs_to(&origin, conversation,
                              tb_host_conf(replies->host)->mode == TB_MODE_SIDECAR);
}

bool tb_replies_have_any_of(const tb_replies_t *replies, const char *conversation) {
    TB_LIST_EACH (link, &replies->list)
        if (belongs_to(replies, REPLY_OF(link), tb_str(conversation)))
            return true;
    return false;
}

void tb_replies_drop_all_of(tb_replies_t *replies, const char *conversation) {
    TB_LIST_EACH (link, &replies->list)
        if (belongs_to(replies, REPLY_OF(link), tb_str(conversation)))
            erase(replies, REPLY_OF(link));
}

size_t tb_replies_count(const tb_replies_t *replies, const char *channel) {
    size_t count = 0;
    TB_LIST_EACH (link, &replies->list)
        count += tb_str_is(REPLY_OF(link)->arrival.channel, channel);
    return count;
}

bool tb_replies_are_backlogged(const tb_replies_t *replies, const char *channel) {
    return replies->memory.bytes > REPLY_BYTES_MAX ||
           replies->memory.bytes > tb_inbox_memory_part() ||
           tb_replies_count(replies, channel) >= REPLIES_MAX;
}

tb_replies_t *tb_replies_new(tb_host_t *host, const tb_scheduler_t *scheduler,
                             tb_inbox_file_t *file, const tb_channel_jobs_t *jobs) {
    tb_replies_t *replies = tb_alloc(sizeof *replies);
    *replies = (tb_replies_t){.host = host,
                              .scheduler = scheduler,
                              .file = file,
                              .jobs = jobs,
                              .memory.use = TB_MEMORY_INBOX};
    tb_list_init(&replies->list);
    return replies;
}

void tb_replies_forget_all(tb_replies_t *replies) {
    TB_LIST_EACH (link, &replies->list)
        forget(replies, REPLY_OF(link));
}

void tb_replies_free(tb_replies_t *replies) {
    tb_replies_forget_all(replies);
    free(replies);
}
