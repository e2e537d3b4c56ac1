/* What should be true, worked out from what has reached the disk, with none of the engine's code.
 *
 * Each text is one character and a number, and is made only once: `k` was sent with a request id
 * and `u` without, `p` is a person's, `a` an answer and `s` a system prompt or a tool. */
#pragma once

#include "sim.h"

/* ---- history.c ---- */

typedef struct {
    tb_role_t role;
    tb_str_t text;
    uint64_t turn;
    bool has_failed;      /* A turn failed while it had no answer. */
    bool may_be_left_out; /* A `cutback` record has covered it then, or while it had no answer. */
} item_t;

typedef struct {
    const tb_record_t *start, *ending; /* As they are on disk. */
    bool is_whole;                     /* All its messages are there. */
    tb_str_t model;                    /* Of its present attempt. */
    bool was_called;                   /* That model's provider has had it. */
    bool has_streamed;                 /* A Job has sent a part of an answer. */
    uint64_t disruptions;              /* How many stops and faults of the log came before it. */
    tb_ms_t started_at, ended_at;      /* When its first and last lines were synced. */
    const tb_event_t *reported;        /* The ending that its Job gave. */
} turn_t;

typedef struct {
    tb_str_t system, tool;
} prompt_t;

typedef struct history {
    const char *name;
    const struct history *erased; /* The conversation that had its name before, or NULL. */
    uint64_t erased_in; /* 1 + the count of the server's stops when the operator erased that. */
    item_t *items;      /* The history, with what the window leaves out. */
    size_t count, capacity, answered;
    turn_t *turns; /* By number. */
    size_t turn_capacity;
    uint64_t last_turn, reset_turn, submission, cancels;
    tb_records_t staged;
    const tb_record_t *last; /* Of the conversation's own log. */
    prompt_t prompt, before_submission, routers_prompt;
    bool has_window, has_refused_prompt;
} history_t;

history_t *history_of(const char *conversation);
history_t *history_at(size_t index); /* NULL past the last. */
/* Returns the empty one that takes its place. A Job that is late may still look at the old one. */
history_t *history_erase(const char *conversation);
void history_store(history_t *history, const tb_record_t *record, bool is_routers_log);
prompt_t history_prompt(const history_t *history); /* For its latest turn. */
bool history_has(const history_t *history, tb_str_t text);
/* The first turn since the last reset that has this id and passes `test`, which may be NULL. */
const turn_t *history_find(const history_t *history, tb_str_t id, bool (*test)(const turn_t *));
bool turn_is_answered(const turn_t *turn);
bool turn_is_routers(const turn_t *turn);
bool is_default_conversation(const char *id); /* Of any client. */
tb_str_t text_of(const tb_message_t *msg);    /* Of its last block. */

/* ---- rendering.c ---- */

void rendering_check(const history_t *history, const tb_assignment_t *assignment);

/* ---- chats.c: people's messages, and the replies ---- */

#define SIM_MESSAGES_MAX 90 /* So that no chat is ever full. */

typedef struct {
    const char *channel;
    tb_message_ref_t ref; /* Its id is its text too. */
    bool is_allowed, is_acked;
    bool is_stop;              /* Its text is "!stop". */
    bool may_be_stopped;       /* Its chat has said that. */
    bool may_lose_replies;     /* The operator has erased a conversation that may have had it. */
    uint64_t cancelled_in;     /* 1 + the count of the server's stops when an agent was told so. */
    const char *cancelled_for; /* That agent's client. */
    tb_id_t inbox_id;          /* Once it is stored. */
    bool is_erased, has_reply, is_closed;
    bool is_in_default; /* Where any agent's turn may end it. */
    unsigned place;     /* In the order of storing, if only an agent can get it; else 0. */
    uint64_t deliveries, stops;
    const tb_inbox_message_t *held; /* From a delivery, until a clean stop or its erasure. */
    /* How many deliveries may count against it, and how many do in the latest write and on disk. */
    uint64_t count_limit, written_count, stored_count;
} message_t;

message_t *chats_write(const char *channel, const char *chat, bool is_allowed); /* Or NULL. */
message_t *chats_message(size_t index);                                         /* Or NULL. */
size_t chats_count(void);
void chats_stored(tb_str_t key, tb_str_t value);
void chats_answer_stored(const tb_record_t *answer);
/* An agent has ended its task with no answer to post. `message_id` is empty if it named none. */
void chats_closed(const char *conversation, tb_str_t message_id);
bool chats_was_delivered(tb_str_t message_id); /* To an agent. */
void chats_stop_offered(const message_t *stop);
void chats_conversation_cancelled(const char *conversation);
void chats_conversation_erased(const char *conversation);
void chats_cancelled(tb_str_t message_id, const char *client);
bool chats_is_cancelled(tb_str_t message_id, tb_str_t client); /* Since the server last started. */
void chats_acked(tb_message_ref_t ref);
const message_t *chats_delivered(const tb_inbox_message_t *posted);
void chats_stopped_cleanly(const tb_subscriber_t *subscriber); /* NULL stands for the server. */
void chats_server_stopped(void);
/* For each change of a write that is not synced yet, and then once for the write. */
void chats_written(tb_str_t key, tb_str_t value);
void chats_check_counts(void);
void chats_sending(const char *channel, const tb_outgoing_reply_t *sent);
void chats_progress_reported(tb_str_t id, uint32_t posted_parts);
void chats_confirmed(tb_str_t id);
const char *chats_unfinished(void); /* What is still owed to people, or NULL. */
