/* The runtime's client for the daemon or controller. The client reconnects when the connection
 * is lost. It resends each turn, with the same request_id, until the turn has an answer, has an
 * error that a retry cannot fix, or has used up its retries. */
#pragma once

#include "core/list.h"
#include "core/loop.h"
#include "history/retry.h"
#include "runtime/transport.h"

/* A turn that has no outcome yet. The caller owns this struct and all that `request` points to. */
typedef struct tb_pending_turn tb_pending_turn_t;
struct tb_pending_turn {
    tb_request_t request;
    /* One of these two is called from the event loop, after the client has stopped using the
     * turn. */
    void (*answered)(tb_pending_turn_t *turn, const tb_answer_t *answer);
    void (*failed)(tb_pending_turn_t *turn, const tb_turn_error_t *error);

    /* The client sets the remaining fields. */
    tb_link_t link;
    uint64_t number; /* Identifies the attempt in flight, or 0. */
    unsigned attempts;
    /* `resends` counts lost connections and repeated deliveries; `refusals` counts temporary
     * refusals. */
    unsigned resends, refusals;
    tb_retries_t retries;
    bool is_waiting; /* Until `resend_timer` fires, even a new connection does not send it. */
    bool was_sent_on_connection; /* Sent on the current connection. */
    bool must_resend;            /* The attempt in flight must be repeated when it ends. */
    /* At least one attempt got an answer that was not a replay. */
    bool had_fresh_answer;
    tb_timer_t *resend_timer;
};

/* Arguments are borrowed for the call. */
typedef struct {
    void (*message)(const tb_delivery_t *delivery);
    void (*cancel)(tb_str_t message_id); /* An empty id stands for every task. */
    void (*lost)(void);                  /* The connection was lost, or could not be made. */
    void (*rejected)(const char *cause); /* The client will not connect again. */
} tb_runtime_client_handlers_t;

void tb_runtime_client_open(const tb_runtime_transport_t *transport,
                            const tb_runtime_client_handlers_t *handlers);
/* A daemon that has restarted is told this, so that it delivers no other message meanwhile. */
void tb_runtime_client_set_busy(bool is_busy);
/* Sends a turn. The fields that the client sets must be zero. */
void tb_runtime_client_send(tb_pending_turn_t *turn);
/* Call this when the turn's message is delivered again. The inbox may then not link the attempt
 * in flight to the message, so the turn is resent when that attempt ends. Does nothing if no
 * attempt is in flight. */
void tb_runtime_client_repeat(tb_pending_turn_t *turn);
/* Stops retrying the turn. Accepts a turn that was never sent, or has ended. */
void tb_runtime_client_forget(tb_pending_turn_t *turn);
/* Returns true if the tool call at `index` must wait for calls that the daemon runs. `done` is then
 * called when those have ended, or the connection is lost. Only one call waits at a time, since the
 * daemon has one conversation. */
bool tb_runtime_client_await_earlier_calls(size_t index, tb_callback_t *done, void *ctx);
void tb_runtime_client_stop_awaiting(const void *ctx); /* Does nothing unless `ctx` waits. */
/* Says that the runtime was told to stop, so that its unfinished messages do not count as failed.
 * Call this outside the event loop, once no turn is pending. No further message is passed on. */
void tb_runtime_client_unsubscribe(void);
void tb_runtime_client_close(void);
