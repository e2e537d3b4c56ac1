/* People's messages on their way to the agent, and the agent's words on their way back. Letters are
 * delivered in order, one at a time in each conversation, and only while the agent is not busy
 * there. An exchange is a letter and the turns that follow it, up to the end of the tool loop.
 * These are calls of the engine, with its rules for callbacks. */
#pragma once

#include "turn/engine.h"

typedef struct tb_letter tb_letter_t;

typedef enum {
    TB_EXCHANGE_DONE,
    TB_EXCHANGE_FAILED,    /* A turn failed, and the agent did not try again. */
    TB_EXCHANGE_ABANDONED, /* The agent left, or was silent for inbox.timeout. */
} tb_exchange_end_t;

typedef struct {
    void (*delivered)(tb_letter_t *letter);
    /* Neither tells of the router's turns. A replayed answer has no text before it. */
    void (*text)(tb_letter_t *letter, tb_str_t text);
    void (*answered)(tb_letter_t *letter, const tb_record_t *answer);
    /* The inbox has let go of the letter. There is a `fault` unless it is DONE. */
    void (*ended)(tb_letter_t *letter, tb_exchange_end_t end, const tb_fault_t *fault);
} tb_letter_handlers_t;

/* Part of its owner's object, with all that it points to. */
struct tb_letter {
    const tb_letter_handlers_t *handlers;
    tb_id_t id;
    tb_msg_t msg;
    size_t size;        /* Of the memory that it holds, or will. */
    bool is_incomplete; /* It keeps its place, and holds up those behind it. */

    /* The inbox's. */
    tb_link_t link;
    bool is_delivered, has_had_turn;
    size_t open_turns;
    tb_ms_t deadline;     /* For the agent's next turn. */
    int32_t setback_code; /* With `setback`, the failure that the agent may still retry; or 0. */
    tb_err_t setback;
};

/* Part of a front's own object. */
typedef struct tb_subscriber tb_subscriber_t;
struct tb_subscriber {
    void (*deliver)(tb_subscriber_t *subscriber, const tb_letter_t *letter);
    bool is_busy; /* With a turn of the agent's, which the engine may not have just now. */
};

bool tb_inbox_has_room(const tb_engine_t *engine, size_t size, tb_err_t *err);
/* Adds a letter, or looks again at one that has been completed. True if nothing holds it up but,
 * perhaps, that it is incomplete. */
bool tb_inbox_post(tb_engine_t *engine, tb_letter_t *letter);
/* Runs none of its callbacks. Accepts one that is not posted. */
void tb_inbox_withdraw(tb_engine_t *engine, tb_letter_t *letter);

/* There is one subscriber at a time. NULL abandons the exchanges of the one before. */
void tb_inbox_subscribe(tb_engine_t *engine, tb_subscriber_t *subscriber);
/* For a request that the front itself has refused. */
void tb_inbox_refused(tb_engine_t *engine, const tb_request_t *request, tb_verdict_t verdict,
                      const char *cause);
