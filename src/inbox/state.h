/* Shared by the parts of the mail: channels.c has the Jobs and their streams, mail.c the messages,
 * replies.c the way back, responder.c the controller's own turns, and mail_store.c the journal and
 * what is remembered of messages that are over. */
#pragma once

#include "history/message_json.h"
#include "inbox/channel_messages.h"
#include "turn/state.h"

typedef struct tb_channel_job {
    tb_link_t link;
    tb_engine_t *engine;
    tb_job_ref_t ref;
    bool is_external, was_adopted, has_wrong_type;
    bool is_held; /* Until `start`. */
    tb_ms_t start, delay;
    tb_ms_t due; /* While it has no courier: when it must have one. */
    tb_channel_stream_t *stream;
    tb_list_t acks;
    tb_channel_stats_t stats;
} tb_channel_job_t;

/* Where a message came from, and so where its replies go. */
typedef struct {
    tb_str_t channel;
    tb_message_ref_t ref;
    tb_ms_t time; /* UTC. */
} tb_origin_t;

typedef struct {
    tb_inbox_message_t letter;
    tb_link_t link;
    tb_pool_t *pool; /* Holds the message itself. */
    tb_engine_t *engine;
    tb_origin_t origin;
    uint64_t needs; /* The changes that must be on disk before it is delivered. */
    bool is_over;
    uint64_t deliveries;
    tb_buf_t replied;      /* A mark of each answer that has been made a reply. */
    uint64_t replied_turn; /* The latest one's, which is all that an older file tells. */

    /* The responder's. */
    tb_agent_t agent;
    enum { TB_RESTING, TB_MUST_ASK, TB_MUST_FINISH } duty;
    unsigned retries;
} tb_channel_message_t;

#define TB_MAIL_OF(each) TB_OWNER(each, tb_channel_message_t, link)

/* channels.c */
tb_channel_job_t *tb_channel_job(const tb_engine_t *engine, tb_str_t name);        /* Or NULL. */
tb_channel_stream_t *tb_channel_courier(const tb_engine_t *engine, tb_str_t name); /* Or NULL. */
/* Once all that has changed so far is on disk. */
void tb_channel_ack(tb_channel_job_t *job, tb_message_ref_t ref);
void tb_channels_stored(tb_engine_t *engine);

/* mail.c */
bool tb_messages_restore(tb_engine_t *engine, const tb_id_t *id, const tb_source_t *entry);
bool tb_messages_restore_progress(tb_engine_t *engine, const tb_id_t *id, const tb_source_t *entry);
void tb_messages_review(tb_engine_t *engine); /* Their channels, or the disk, may have changed. */
void tb_messages_show_work(tb_channel_job_t *job);
void tb_messages_free(tb_engine_t *engine);

/* replies.c */
void tb_replies_add(tb_engine_t *engine, const tb_origin_t *origin, tb_str_t text);
bool tb_replies_restore(tb_engine_t *engine, const tb_id_t *id, const tb_source_t *entry);
void tb_replies_review(tb_engine_t *engine);                      /* Sends those that can go. */
void tb_replies_unsend(tb_engine_t *engine, const char *channel); /* Its courier has gone. */
size_t tb_replies_count(const tb_engine_t *engine, const char *channel);
void tb_replies_free(tb_engine_t *engine);

/* responder.c */
extern tb_subscriber_t tb_responder;
void tb_responder_act(tb_channel_message_t *mail);

/* mail_store.c */
/* Opens the object of an entry. The caller adds members, and closes it. */
tb_buf_t *tb_inbox_file_open(tb_engine_t *engine, const char *kind, const tb_id_t *id,
                             const tb_origin_t *origin);
void tb_inbox_file_close(tb_engine_t *engine);
void tb_inbox_file_erase(tb_engine_t *engine, const char *kind, const tb_id_t *id);
uint64_t tb_inbox_file_mark(const tb_engine_t *engine); /* The number of all the changes so far. */
tb_id_t tb_origin_id(const tb_origin_t *origin);
tb_origin_t tb_origin_copy(tb_pool_t *pool, const tb_origin_t *origin);
tb_origin_t tb_origin_get(const tb_source_t *entry);
bool tb_origin_is_expired(const tb_engine_t *engine, const tb_origin_t *origin);
bool tb_inbox_file_has_seen(const tb_engine_t *engine, const tb_id_t *id);
void tb_inbox_file_note_seen(tb_engine_t *engine, const tb_id_t *id);
void tb_inbox_file_note_chat(tb_engine_t *engine, const tb_origin_t *origin);
/* The newest message of each chat of that channel. They are borrowed; the list lies in `pool`. */
tb_message_ref_t *tb_inbox_file_chats(const tb_engine_t *engine, const char *channel,
                                      tb_pool_t *pool, size_t *count);
