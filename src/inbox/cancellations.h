/* The tasks that are being cancelled. The inbox has already ended each, and its open turns. What is
 * left takes two steps, during which the conversation gets no other message:
 *
 * 1. A short wait for the agent. One that knows of cancelling kills its commands, and sends their
 *    results in a `finish` turn. Every other turn of the task is refused.
 * 2. A turn of our own, which gives each call that is still open a result, and logs the cancel.
 *
 * An agent that missed all this is still refused later: by the id of its message, which is
 * remembered here, or by the calls that it answers (conversation/history.h). */
#pragma once

#include "turn/turn.h"

#define TB_CANCEL_GRACE 500 /* Milliseconds, for step 1. */

typedef struct tb_cancellations tb_cancellations_t;

/* Whoever waits for a cancel to be logged, as part of its own object. */
typedef struct tb_cancel_waiter tb_cancel_waiter_t;
struct tb_cancel_waiter {
    /* Is called once, and may free the waiter. `failure` is NULL unless the log lacks the cancel.
     */
    void (*done)(tb_cancel_waiter_t *waiter, bool was_running, const char *failure);
    tb_cancel_waiter_t **place; /* Only this module uses it. */
};

void tb_cancel_waiter_leave(tb_cancel_waiter_t *waiter); /* `done` is then not called. */

typedef struct {
    const char *conversation;
    const tb_id_t *message_id; /* NULL if all work in the conversation is cancelled. */
    bool was_running;          /* Otherwise the cancel is logged only if a call is open. */
    bool awaits_agent;
    tb_cancel_waiter_t *waiter; /* Optional. */
} tb_cancellation_spec_t;

tb_cancellations_t *tb_cancellations_new(tb_host_t *host, tb_turns_t *turns);
void tb_cancellations_free(tb_cancellations_t *all);
void tb_cancellations_tick(tb_cancellations_t *all);

void tb_cancellations_add(tb_cancellations_t *all, const tb_cancellation_spec_t *spec);
/* For a message that is cancelled while no agent is known to work on it. */
void tb_cancellations_remember(tb_cancellations_t *all, tb_str_t client, const tb_id_t *message_id);

bool tb_cancellations_hold(const tb_cancellations_t *all, const char *conversation);
/* Whether an agent's turn with this `reply_to`, which may be empty, is a cancelled task's. */
bool tb_cancellations_cover(const tb_cancellations_t *all, const char *conversation,
                            tb_str_t reply_to);
/* The `finish` turn of such a task has ended. */
void tb_cancellations_note_finish(tb_cancellations_t *all, const char *conversation);
