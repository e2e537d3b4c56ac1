/* The runtime's link to the daemon, which outlives any one connection. A turn that is given to it
 * is sent, under one request_id, until it has an answer or a fault that trying again cannot cure.
 */
#pragma once

#include "core/list.h"
#include "core/loop.h"
#include "runtime/transport.h"

/* Part of its owner's object, with all that it points to. */
typedef struct tb_ask tb_ask_t;
struct tb_ask {
    tb_request_t request;
    /* One of these runs, from the loop, when the uplink has let go of it. */
    void (*answered)(tb_ask_t *ask, const tb_answer_t *answer);
    void (*failed)(tb_ask_t *ask, const tb_turn_error_t *fault);

    /* The uplink's. */
    tb_link_t link;
    uint64_t number; /* Of the sending that is under way, or 0. */
    unsigned sendings;
    unsigned setbacks, refusals; /* Mended faults and lost connections; passing faults. */
    bool has_met_connection;     /* It was sent on the present one. */
    bool is_stale;               /* The sending that is under way is to be repeated. */
    bool was_answered_anew;      /* The model itself answered one of the sendings. */
    tb_timer_t *pause;
};

/* What they are given is borrowed for the call. */
typedef struct {
    void (*message)(const tb_delivery_t *delivery);
    void (*lost)(void);                  /* The connection, or an attempt at one. */
    void (*rejected)(const char *cause); /* No further attempt is made. */
} tb_uplink_handlers_t;

void tb_uplink_open(const tb_transport_t *transport, const tb_uplink_handlers_t *handlers);
/* Where messages have no ids, a runtime that is busy connects only when it has a turn to send. Were
 * it to subscribe sooner, a daemon that has restarted would take it to be free, and deliver one. */
void tb_uplink_set_busy(bool is_busy);
void tb_uplink_ask(tb_ask_t *ask); /* The uplink's part of it must be zeroed. */
/* The ask's message has been delivered again, so the inbox may not count a sending that is under
 * way. That one is repeated once it has ended. Accepts an ask that it does not have. */
void tb_uplink_repeat(tb_ask_t *ask);
void tb_uplink_forget(tb_ask_t *ask); /* Accepts one that it does not have. */
void tb_uplink_close(void);
