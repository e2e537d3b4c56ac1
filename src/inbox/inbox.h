/* People's messages on their way to the agent, and the agent's words on their way back. Letters are
 * delivered in order, one at a time in each conversation, and only while the agent is not busy
 * there. An exchange is a letter and the turns that follow it, up to the end of the tool loop.
 * These are calls of the engine, with its rules for callbacks. */
#pragma once

#include "turn/engine.h"

typedef struct tb_inbox_message tb_inbox_message_t;

typedef enum {
    TB_TASK_DONE,
    TB_TASK_FAILED,    /* A turn failed, and the agent did not try again. */
    TB_TASK_ABANDONED, /* The agent left, or was silent for inbox.timeout. */
} tb_task_end_t;

typedef struct {
    void (*delivered)(tb_inbox_message_t *letter);
    /* Neither tells of the router's turns. `text` is optional, and does not come for a replay. */
    void (*text)(tb_inbox_message_t *letter, tb_str_t text);
    void (*answered)(tb_inbox_message_t *letter, const tb_record_t *answer, bool is_replay);
    /* Must withdraw the letter or put it back. There is a `fault` unless it is DONE. */
    void (*ended)(tb_inbox_message_t *letter, tb_task_end_t end, const tb_turn_error_t *fault);
} tb_inbox_message_handlers_t;

/* Part of a front's own object. */
typedef struct tb_subscriber tb_subscriber_t;
struct tb_subscriber {
    void (*deliver)(tb_subscriber_t *subscriber, tb_inbox_message_t *letter);
    bool keeps_chats_apart; /* Else all letters share the default conversation. */
    bool is_busy; /* With a turn of the agent's, which the engine may not have just now. */

    /* The inbox's. */
    tb_link_t link;
    uint64_t number;
};

/* Part of its owner's object, with all that it points to. */
struct tb_inbox_message {
    const tb_inbox_message_handlers_t *handlers;
    tb_id_t id;
    tb_message_t msg;
    size_t size;        /* Of the memory that it holds, or will. */
    bool is_incomplete; /* It keeps its place, and holds up those behind it. */
    bool is_parked;     /* It is passed over. */
    bool is_repeat;     /* It has been delivered before. */
    /* These may be empty. */
    tb_str_t sender;
    char own_conversation[TB_CONVERSATION_SIZE];
    char model[TB_NAME_SIZE];  /* For its first turn, if that names none. */
    tb_subscriber_t *stand_in; /* Gets it if nobody subscribes. */

    /* The inbox's. */
    tb_link_t link;
    tb_subscriber_t *recipient; /* NULL until it is delivered. */
    bool has_had_turn, has_had_model;
    size_t open_turns;
    tb_ms_t deadline;     /* For the agent's next turn. */
    int32_t setback_code; /* With `setback`, the failure that the agent may still retry; or 0. */
    tb_error_kind_t setback_kind;
    tb_err_t setback;
};

const char *
tb_inbox_message_conversation(const tb_inbox_message_t *letter); /* Once it is delivered. */

bool tb_inbox_has_room(const tb_engine_t *engine, size_t size, tb_err_t *err);
/* Adds a letter, or looks again at one that has been completed. True if nothing holds it up but,
 * perhaps, that it is incomplete. */
bool tb_inbox_post(tb_engine_t *engine, tb_inbox_message_t *letter);
/* Runs none of its callbacks. Accepts one that is not posted. */
void tb_inbox_withdraw(tb_engine_t *engine, tb_inbox_message_t *letter);
/* It keeps its place, and will be delivered again. */
void tb_inbox_put_back(tb_engine_t *engine, tb_inbox_message_t *letter);

/* The first subscriber gets the letters, and others wait for it to leave. */
void tb_inbox_subscribe(tb_engine_t *engine, tb_subscriber_t *subscriber);
void tb_inbox_unsubscribe(tb_engine_t *engine, tb_subscriber_t *subscriber);
/* For a request that the front itself has refused. */
void tb_inbox_refused(tb_engine_t *engine, const tb_request_t *request, tb_status_t status,
                      const char *cause);
