#include "inbox/channels.h"

#include "core/memory_account.h"
#include "core/utf8.h"
#include "history/limits.h"
#include "inbox/channel_messages.h"
#include "inbox/recent.h"

#include <stdlib.h>

#define SEEN_MAX 10000 /* Messages that are recognised when they come again. */

struct tb_channels {
    tb_host_t *host;
    tb_scheduler_t *scheduler;
    tb_inbox_t *inbox;
    bool is_restored, is_suspended;
    bool has_known_leader; /* Until then, a suspended replica is only starting. */

    tb_inbox_file_t *file;
    tb_channel_jobs_t *jobs;
    tb_replies_t *replies;
    tb_channel_messages_t *messages;
    tb_recent_t *seen, *chats;
};

static const tb_channel_t *channel_of(const tb_channels_t *channels, const tb_channel_job_t *job) {
    return tb_conf_channel(tb_host_conf(channels->host), tb_str(tb_channel_job_name(job)));
}

/* ---- Streams ---- */

static void welcome(const tb_channels_t *channels, tb_channel_stream_t *stream) {
    const tb_channel_t *channel = channel_of(channels, stream->job);
    tb_pool_t *pool = tb_pool_new();
    size_t count;
    const tb_message_ref_t *last =
        tb_recent_list(channels->chats, tb_str(channel->name), pool, &count);
    stream->welcome(stream, last, count, &channel->allow_from);
    tb_pool_free(pool);
    tb_replies_send(channels->replies);
    tb_channel_messages_show_work(channels->messages, channel->name);
}

void tb_channels_connect(tb_channels_t *channels, tb_str_t platform, tb_str_t channel,
                         tb_str_t job_id, tb_channel_stream_t *stream) {
    if (channels->is_suspended && channels->has_known_leader) {
        stream->close(stream, TB_STATUS_UNAVAILABLE, TB_CHANNELS_ELSEWHERE_TEXT);
        return;
    }
    if (!channels->is_restored || channels->is_suspended ||
        tb_scheduler_awaits_adoption(channels->scheduler)) {
        stream->close(stream, TB_STATUS_UNAVAILABLE, "the controller is still starting; try again");
        return;
    }
    tb_err_t err;
    const tb_status_t status =
        tb_channel_jobs_connect(channels->jobs, platform, channel, job_id, stream, &err);
    if (status == TB_STATUS_ACCEPTED)
        welcome(channels, stream);
    else
        stream->close(stream, status, err.text);
}

void tb_channel_stream_disconnect(tb_channel_stream_t *stream) {
    if (stream->job)
        tb_channel_job_disconnect(stream->job);
}

void tb_channel_stream_status(tb_channel_stream_t *stream, bool is_online, tb_str_t error) {
    tb_channel_job_report(stream->job, is_online, error);
}

void tb_channels_reply_progress(tb_channels_t *channels, tb_channel_stream_t *stream, tb_str_t id,
                                uint32_t posted_parts) {
    tb_replies_note_progress(channels->replies, stream->job, id, posted_parts);
}

void tb_channels_reply_sent(tb_channels_t *channels, tb_channel_stream_t *stream, tb_str_t id,
                            tb_str_t error) {
    tb_replies_confirm(channels->replies, stream->job, id, error);
}

/* ---- Receiving a message ---- */

static bool is_label(tb_str_t text) {
    return text.len <= TB_LABEL_MAX && tb_utf8_valid(text) &&
           (text.len == 0 || !memchr(text.ptr, 0, text.len));
}

static bool is_allowed(const tb_allow_list_t *people, tb_str_t sender) {
    for (size_t i = 0; i < people->count; i++)
        if (tb_str_is(sender, people->ids[i]))
            return true;
    return !people->is_limited;
}

static void take_new_message(tb_channels_t *channels, tb_channel_job_t *job, const tb_id_t *id,
                             const tb_arrival_t *arrival, tb_str_t sender,
                             const tb_message_t *msg) {
    const tb_channel_t *channel = channel_of(channels, job);
    tb_channel_totals_t *totals = tb_channel_job_totals(job);
    if (msg->block_count > 0) {
        /* A stranger's message causes no write, so strangers cannot fill the disk. */
        if (!is_allowed(&channel->allow_from, sender)) {
            totals->ignored++;
            return;
        }
        tb_recent_put(channels->seen, id, NULL);
        if (tb_channel_messages_add(channels->messages, id, arrival, sender, msg))
            totals->accepted++;
        else
            totals->refused++;
    }
    if (tb_platform_abilities[channel->type].job_fetches_missed_messages &&
        arrival->ref.message_id.len > 0) {
        const tb_id_t chat_id = tb_arrival_chat_id(arrival);
        tb_recent_put(channels->chats, &chat_id, arrival);
    }
}

/* A large message is in memory twice until it is on disk. A Job sends nothing more of its chat
 * until it is acknowledged, so putting it off does not change the chat's order. */
static bool has_memory_for(const tb_channels_t *channels, const tb_channel_t *channel,
                           const tb_message_t *msg) {
    if (tb_message_size(msg) <= TB_SMALL_CONTENT_MAX)
        return true;
    const size_t size = tb_message_json_size(msg), most = tb_inbox_memory_part();
    const size_t unsynced = tb_inbox_file_unsynced_bytes(channels->file);
    if ((unsynced <= most / 2 || unsynced + size <= most) &&
        tb_memory_make_room(tb_str(tb_channel_client(channel)), 2 * (size < most ? size : most)))
        return true;
    tb_host_warn(channels->host, "chat messages that were put off",
                 "channel \"%s\": a large message waits in its Job until there is memory for it; "
                 "if this lasts, check the history's volume, or raise max_memory_mib",
                 channel->name);
    return false;
}

void tb_channels_receive(tb_channels_t *channels, tb_channel_stream_t *stream, tb_message_ref_t ref,
                         tb_str_t sender, const tb_message_t *msg) {
    tb_channel_job_t *job = stream->job;
    const char *channel = tb_channel_job_name(job);
    if (!is_label(ref.chat) || !is_label(ref.message_id) || !is_label(sender)) {
        tb_channel_job_disconnect(job);
        stream->close(stream, TB_STATUS_INVALID,
                      "chat, message_id and sender must be text of at most 1,024 bytes");
        return;
    }
    /* With no acknowledgement, the Job keeps the message and offers it again. A stream that is
     * being handed over may have outlasted its channel. */
    if (!channel_of(channels, job) || tb_replies_are_backlogged(channels->replies, channel) ||
        tb_inbox_file_is_backlogged(channels->file))
        return;
    const tb_arrival_t arrival = {tb_str(channel), ref, tb_host_utc(channels->host)};
    const tb_id_t id =
        ref.message_id.len ? tb_arrival_message_id(&arrival) : tb_host_new_id(channels->host);
    if (!tb_recent_has(channels->seen, &id) && !tb_channel_messages_has(channels->messages, &id)) {
        if (!has_memory_for(channels, channel_of(channels, job), msg))
            return;
        take_new_message(channels, job, &id, &arrival, sender, msg);
    }
    tb_channel_job_ack(job, ref);
}

void tb_channels_expect_agent(tb_channels_t *channels, tb_str_t client) {
    tb_channel_messages_expect_agent(channels->messages, client);
}

/* ---- The inbox's file ---- */

static bool restore_entry(void *ctx, const tb_stored_entry_t *entry) {
    tb_channels_t *channels = ctx;
    if (entry->kind == TB_STORED_SEEN)
        tb_recent_restore(channels->seen, entry);
    else if (entry->kind == TB_STORED_CHAT)
        tb_recent_restore(channels->chats, entry);
    else if (entry->kind == TB_STORED_REPLY || entry->kind == TB_STORED_POSTED)
        tb_replies_restore(channels->replies, entry);
    else
        return tb_channel_messages_restore(channels->messages, entry);
    return true;
}

void tb_channels_restore(tb_channels_t *channels, tb_str_t changes) {
    tb_inbox_file_read(channels->file, changes, restore_entry, channels);
    channels->is_restored = true;
    tb_inbox_set_restored(channels->inbox);
    /* A turn may name one of the messages before the next tick, and needs its model then. */
    tb_channel_messages_review(channels->messages);
    tb_host_wake_soon(channels->host);
}

void tb_channels_synced(tb_channels_t *channels, uint64_t number) {
    tb_inbox_file_synced(channels->file, number);
    tb_channel_jobs_send_acks(channels->jobs);
}

static bool take_fetched(void *messages, const tb_stored_entry_t *entry) {
    return tb_channel_messages_take_content(messages, entry);
}

void tb_channels_fetched(tb_channels_t *channels, tb_str_t key, tb_str_t value) {
    tb_inbox_file_read_fetched(channels->file, key, value, take_fetched, channels->messages);
    tb_host_wake_soon(channels->host);
}

/* ---- For the leader ---- */

void tb_channels_set_running(tb_channels_t *channels, bool is_running) {
    channels->is_suspended = !is_running;
    tb_inbox_set_suspended(channels->inbox, !is_running);
    tb_scheduler_want_channel_jobs(channels->scheduler, is_running);
}

void tb_channels_note_leader(tb_channels_t *channels) {
    channels->has_known_leader = true;
}

/* The streams end first, or their messages would be acknowledged without having been stored. */
void tb_channels_forget(tb_channels_t *channels) {
    tb_channel_jobs_end_all_handovers(channels->jobs);
    tb_channel_messages_forget_all(channels->messages);
    tb_replies_forget_all(channels->replies);
    tb_recent_forget_all(channels->seen);
    tb_recent_forget_all(channels->chats);
    tb_inbox_file_forget(channels->file);
    channels->is_restored = false;
}

/* ---- For the engine ---- */

void tb_channels_before_delivery(tb_channels_t *channels) {
    tb_channel_jobs_end_overdue_handovers(channels->jobs);
    tb_channel_messages_review(channels->messages);
    tb_replies_send(channels->replies);
}

void tb_channels_after_delivery(tb_channels_t *channels) {
    tb_channel_messages_run_responders(channels->messages);
    tb_inbox_file_flush(channels->file);
}

bool tb_channels_are_restored(const tb_channels_t *channels) {
    return channels->is_restored;
}

bool tb_channels_have_replies_of(const tb_channels_t *channels, const char *conversation) {
    return tb_replies_have_any_of(channels->replies, conversation);
}

void tb_channels_drop_replies_of(tb_channels_t *channels, const char *conversation) {
    tb_replies_drop_all_of(channels->replies, conversation);
}

uint64_t tb_channels_mark(const tb_channels_t *channels) {
    return tb_inbox_file_mark(channels->file);
}

bool tb_channels_have_synced(const tb_channels_t *channels, uint64_t mark) {
    return tb_inbox_file_has_synced(channels->file, mark);
}

static bool waits_for_disk(const tb_channels_t *channels) {
    return !tb_channels_have_synced(channels, tb_channels_mark(channels));
}

bool tb_channels_are_busy(const tb_channels_t *channels) {
    const tb_conf_t *conf = tb_host_conf(channels->host);
    for (size_t i = 0; i < conf->channel_count; i++) {
        const char *name = tb_conf_channels(conf)[i].name;
        if (tb_channel_job_is_online(tb_channel_jobs_find(channels->jobs, tb_str(name))) &&
            (waits_for_disk(channels) || tb_replies_count(channels->replies, name) > 0))
            return true;
    }
    return false;
}

void tb_channels_stop(tb_channels_t *channels) {
    tb_channel_jobs_stop(channels->jobs);
}

bool tb_channels_have_stopped(const tb_channels_t *channels) {
    return !tb_channel_jobs_are_handing_over(channels->jobs, NULL) && !waits_for_disk(channels);
}

tb_channel_stats_t tb_channels_stats(const tb_channels_t *channels, const char *channel) {
    tb_channel_job_t *job = tb_channel_jobs_find(channels->jobs, tb_str(channel));
    return (tb_channel_stats_t){
        .online = tb_channel_job_is_online(job),
        .waiting_messages = tb_channel_messages_count(channels->messages, channel),
        .unsent_replies = tb_replies_count(channels->replies, channel),
        .totals = job ? *tb_channel_job_totals(job) : (tb_channel_totals_t){0},
    };
}

tb_channels_t *tb_channels_new(tb_host_t *host, tb_scheduler_t *scheduler, tb_turns_t *turns,
                               tb_inbox_t *inbox, const tb_inbox_file_ops_t *file_ops) {
    tb_channels_t *channels = tb_alloc(sizeof *channels);
    *channels = (tb_channels_t){.host = host, .scheduler = scheduler, .inbox = inbox};
    channels->file = tb_inbox_file_new(host, file_ops);
    channels->seen = tb_recent_new(channels->file, TB_STORED_SEEN, SEEN_MAX);
    channels->chats = tb_recent_new(channels->file, TB_STORED_CHAT, TB_CHATS_MAX);
    channels->jobs = tb_channel_jobs_new(host, scheduler, channels->file);
    channels->replies = tb_replies_new(host, scheduler, channels->file, channels->jobs);
    const tb_channel_messages_deps_t deps = {.host = host,
                                             .scheduler = scheduler,
                                             .turns = turns,
                                             .inbox = inbox,
                                             .file = channels->file,
                                             .jobs = channels->jobs,
                                             .replies = channels->replies};
    channels->messages = tb_channel_messages_new(&deps);
    return channels;
}

void tb_channels_free(tb_channels_t *channels) {
    tb_channel_messages_free(channels->messages);
    tb_replies_free(channels->replies);
    tb_channel_jobs_free(channels->jobs);
    tb_recent_free(channels->chats);
    tb_recent_free(channels->seen);
    tb_inbox_file_free(channels->file);
    free(channels);
}
