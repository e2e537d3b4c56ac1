/* What should be true, worked out from what has reached the disk, with none of the engine's code.
 *
 * Each text is a letter and a number, and is made only once: `k` was sent with a request id and `u`
 * without, `p` is a person's, `a` an answer and `s` a system prompt or a tool. */
#pragma once

#include "inbox/channel_messages.h"
#include "sim.h"

/* ---- history.c ---- */

typedef struct {
    tb_role_t role;
    tb_str_t text;
    uint64_t turn;
} item_t;

typedef struct {
    const tb_record_t *start, *ending; /* As they are on disk. */
    bool is_whole;                     /* All its messages are there. */
    bool was_called;                   /* A provider has had it. */
    uint64_t upsets;                   /* How many stops and faults of the log came before it. */
    const tb_event_t *reported;        /* The ending that its Job gave. */
} turn_t;

typedef struct {
    tb_str_t system, tool;
} setup_t;

typedef struct {
    const char *name;
    item_t *items; /* The history, with what the window leaves out. */
    size_t count, capacity, answered;
    turn_t *turns; /* By number. */
    size_t turn_capacity;
    uint64_t last_turn, reset_turn, attempt;
    tb_records_t staged;
    const tb_record_t *last; /* Of the conversation's own log. */
    setup_t setup, before_attempt, accepted, routing;
    bool has_window;
} history_t;

history_t *history_of(const char *conversation);
history_t *history_at(size_t index); /* NULL past the last. */
void history_store(history_t *history, const tb_record_t *record, bool is_routers_log);
setup_t history_setup(const history_t *history); /* For its latest turn. */
bool history_has(const history_t *history, tb_str_t text);
/* The first turn since the last reset that has this id and passes `test`, which may be NULL. */
const turn_t *history_find(const history_t *history, tb_str_t id, bool (*test)(const turn_t *));
bool turn_is_answered(const turn_t *turn);
bool turn_is_routers(const turn_t *turn);
tb_str_t text_of(const tb_message_t *msg); /* Of its last block. */

/* ---- rendering.c ---- */

void rendering_check(const history_t *history, const tb_assignment_t *assignment);

/* ---- post.c: people's messages, and the replies ---- */

#define SIM_MESSAGES_MAX 90 /* So that no chat is ever full. */

typedef struct {
    const char *channel;
    tb_message_ref_t ref; /* Its id is its text too. */
    bool is_allowed, is_acked;
    tb_id_t letter; /* Once it is stored. */
    bool is_erased, is_closed;
    bool is_in_default; /* Where any agent's turn may end it. */
    unsigned place;     /* In the order of storing, if only an agent can get it; else 0. */
    uint64_t deliveries, stops;
} message_t;

message_t *post_write(const char *channel, const char *chat, bool is_allowed); /* Or NULL. */
message_t *post_message(size_t index);                                         /* Or NULL. */
size_t post_count(void);
void post_stored(tb_str_t key, tb_str_t value);
void post_answer_stored(const tb_record_t *answer);
/* An agent has ended its work without words. `letter` is empty if it named none. */
void post_closed(const char *conversation, tb_str_t letter);
bool post_was_delivered(tb_str_t letter); /* To an agent. */
void post_acked(tb_message_ref_t ref);
void post_delivered(tb_str_t text, const char *conversation);
void post_sending(const char *channel, tb_message_ref_t ref, tb_str_t id, tb_str_t text);
void post_confirmed(tb_str_t id);
const char *post_unfinished(void); /* What is still owed to people, or NULL. */
