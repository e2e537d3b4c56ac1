/* Chat messages, which outlast any restart: from a Channel Job into the inbox, and the replies
 * back. These are calls of the engine, with its rules for callbacks. */
#pragma once

#include "inbox/message_ref.h"
#include "turn/engine.h"

/* A Channel Job's stream, and part of a front's own object. What a callback is given dies when it
 * returns. */
typedef struct tb_channel_stream tb_channel_stream_t;
struct tb_channel_stream {
    /* `last` has the newest message of each chat that the Job can catch up on. */
    void (*welcome)(tb_channel_stream_t *stream, const tb_message_ref_t *last, size_t count,
                    const tb_people_t *people);
    void (*ack)(tb_channel_stream_t *stream, tb_message_ref_t ref);
    void (*working)(tb_channel_stream_t *stream, tb_message_ref_t ref, bool is_working);
    void (*send)(tb_channel_stream_t *stream, tb_message_ref_t ref, tb_str_t id, tb_str_t text);
    /* The engine has let go of it. */
    void (*close)(tb_channel_stream_t *stream, tb_status_t status, const char *cause);
    struct tb_channel_job *job; /* The engine's. */
};

/* Welcomes the courier, or closes it. */
void tb_channel_stream_connect(tb_engine_t *engine, tb_str_t type, tb_str_t name, tb_str_t job_id,
                               tb_channel_stream_t *stream);
void tb_channel_stream_disconnect(
    tb_channel_stream_t *stream); /* Accepts one that is not connected. */
/* A message with no blocks only moves its chat's newest one. */
void tb_channel_stream_receive(tb_channel_stream_t *stream, tb_message_ref_t ref, tb_str_t sender,
                               const tb_message_t *msg);
void tb_channel_stream_sent(tb_channel_stream_t *stream, tb_str_t id, tb_str_t error);
void tb_channel_stream_status(tb_channel_stream_t *stream, bool is_online, tb_str_t error);

/* From now on, for good, messages wait for an agent instead of being answered by the controller. */
void tb_inbox_expect_agent(tb_engine_t *engine);

/* What the journal (store/inbox_db.h) answers. */
void tb_inbox_restore(tb_engine_t *engine, tb_str_t changes);
void tb_inbox_stored(tb_engine_t *engine, uint64_t number);

typedef struct {
    uint64_t online; /* 1 while its Job says that it has the platform. */
    size_t waiting_messages, unsent_replies;
    uint64_t accepted, ignored, refused; /* Messages. */
    uint64_t posted, unpostable;         /* Replies. */
} tb_channel_stats_t;

tb_channel_stats_t tb_mail_stats(const tb_engine_t *engine, const tb_channel_t *channel);
