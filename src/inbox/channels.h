/* Chat channels: messages from a Channel Job into the inbox, and the replies back. Both outlast any
 * restart. A Job offers a message until it is acknowledged, which happens once the message is on
 * disk; a message that is offered twice is taken once.
 *
 * This is the one header that transports and the engine use. It joins these modules:
 *
 *   channel_jobs.h      each channel's stream, and the acknowledgements
 *   channel_messages.h  a message's way through the inbox; responder.h answers if no agent does
 *   contents.h          which messages have their content in memory
 *   replies.h           the way back
 *   recent.h            the messages that were taken before, and each chat's newest
 *   file.h              what all of those store */
#pragma once

#include "inbox/channel_jobs.h"
#include "inbox/file.h"
#include "inbox/inbox.h"

typedef struct tb_channels tb_channels_t;

/* ---- For the Jobs' transports ---- */

/* Welcomes the stream, or closes it. */
void tb_channels_connect(tb_channels_t *channels, tb_str_t platform, tb_str_t channel,
                         tb_str_t job_id, tb_channel_stream_t *stream);
/* Does not call `close`. Accepts a stream that is not connected. */
void tb_channel_stream_disconnect(tb_channel_stream_t *stream);

/* The rest need a stream that is connected. */

/* A message with no blocks only marks how far the Job has read in that chat. */
void tb_channels_receive(tb_channels_t *channels, tb_channel_stream_t *stream, tb_message_ref_t ref,
                         tb_str_t sender, const tb_message_t *msg);
/* The Job has posted the first parts of the reply with this id. */
void tb_channels_reply_progress(tb_channels_t *channels, tb_channel_stream_t *stream, tb_str_t id,
                                uint32_t posted_parts);
/* The Job has posted the reply with this id; or, if there is an `error`, it never can. */
void tb_channels_reply_sent(tb_channels_t *channels, tb_channel_stream_t *stream, tb_str_t id,
                            tb_str_t error);
void tb_channel_stream_status(tb_channel_stream_t *stream, bool is_online, tb_str_t error);

/* ---- For the agents' front end ---- */

/* From now on, and after any restart, messages wait for an agent. Until then the controller answers
 * those of a channel that has a target model. */
void tb_channels_expect_agent(tb_channels_t *channels, tb_str_t client);

/* ---- For the host, which has the inbox's file ---- */

/* Called with all that the file holds. No Job is let in before that. */
void tb_channels_restore(tb_channels_t *channels, tb_str_t changes);
/* The write with this number, and all earlier writes, are on disk. */
void tb_channels_synced(tb_channels_t *channels, uint64_t number);
/* The whole value of a key that was asked for, or null. */
void tb_channels_fetched(tb_channels_t *channels, tb_str_t key, tb_str_t value);

/* ---- For the leader (leader.h) ---- */

/* Channels that do not run have no Jobs, and deliver nothing. Their streams are handed over. */
void tb_channels_set_running(tb_channels_t *channels, bool is_running);
void tb_channels_note_leader(tb_channels_t *channels); /* Some replica has begun to run them. */
/* For channels that do not run: drops all that is in memory, until the next tb_channels_restore. */
void tb_channels_forget(tb_channels_t *channels);

/* ---- For the engine ---- */

tb_channels_t *tb_channels_new(tb_host_t *host, tb_scheduler_t *scheduler, tb_turns_t *turns,
                               tb_inbox_t *inbox, const tb_inbox_file_ops_t *file_ops);
void tb_channels_free(tb_channels_t *channels);
/* The two halves of the channels' tick. */
void tb_channels_before_delivery(tb_channels_t *channels);
void tb_channels_after_delivery(tb_channels_t *channels);

/* For erasures. The marks are those of inbox/file.h. */
bool tb_channels_are_restored(const tb_channels_t *channels);
bool tb_channels_have_replies_of(const tb_channels_t *channels, const char *conversation);
void tb_channels_drop_replies_of(tb_channels_t *channels, const char *conversation);
uint64_t tb_channels_mark(const tb_channels_t *channels);
bool tb_channels_have_synced(const tb_channels_t *channels, uint64_t mark);

/* True while a channel is online, and has replies to post or waits for the disk. */
bool tb_channels_are_busy(const tb_channels_t *channels);
/* The last step of a drain. It is over once the Jobs have reported their last posts, and all is on
 * disk. */
void tb_channels_stop(tb_channels_t *channels);
bool tb_channels_have_stopped(const tb_channels_t *channels);

typedef struct {
    uint64_t online; /* 1 while the Job says that it is connected to its platform. */
    size_t waiting_messages, unsent_replies;
    tb_channel_totals_t totals;
} tb_channel_stats_t;

tb_channel_stats_t tb_channels_stats(const tb_channels_t *channels, const char *channel);
