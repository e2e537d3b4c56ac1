/* A Channel Job's stream, as part of the transport's own object. channels.h has the functions that
 * the transport calls. What a callback is given is valid only until it returns. */
#pragma once

#include "conf/catalog.h"
#include "inbox/message_ref.h"
#include "turn/status.h"

/* Why a replica refuses a stream. The Job knows this text. */
#define TB_CHANNELS_ELSEWHERE_TEXT "this replica does not run the channels now; try again later"

typedef struct {
    tb_message_ref_t ref; /* The message that it answers. */
    tb_str_t id, text;
    uint32_t posted_parts; /* As a Job has last reported. */
} tb_outgoing_reply_t;

typedef struct tb_channel_stream tb_channel_stream_t;
struct tb_channel_stream {
    /* `last` has the newest known message of each chat in which the Job is to catch up. */
    void (*welcome)(tb_channel_stream_t *stream, const tb_message_ref_t *last, size_t count,
                    const tb_allow_list_t *people);
    /* The message is on disk, or needs no storing, so the Job may forget it. */
    void (*ack)(tb_channel_stream_t *stream, tb_message_ref_t ref);
    void (*working)(tb_channel_stream_t *stream, tb_message_ref_t ref, bool is_working);
    void (*send)(tb_channel_stream_t *stream, const tb_outgoing_reply_t *reply);
    /* Ends the stream, which is already disconnected. */
    void (*close)(tb_channel_stream_t *stream, tb_status_t status, const char *cause);
    /* Optional. Asks the Job to report the posts that are under way, and then end the stream. */
    void (*hand_over)(tb_channel_stream_t *stream);
    struct tb_channel_job *job; /* Set by the inbox while the stream is connected. */
};
