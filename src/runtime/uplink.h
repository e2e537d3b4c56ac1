/* The runtime's link to the daemon, which outlives any one connection. A turn that is given to it
 * is sent, under one request_id, until it has an answer or a fault that trying again cannot cure.
 */
#pragma once

#include "core/crypto.h"
#include "core/list.h"
#include "core/loop.h"
#include "runtime/transport.h"

/* Part of its owner's object, with all that it points to. */
typedef struct tb_ask tb_ask_t;
struct tb_ask {
    tb_request_t request;
    /* One of these runs, from the loop, when the uplink has let go of it. */
    void (*answered)(tb_ask_t *ask, const tb_answer_t *answer);
    void (*failed)(tb_ask_t *ask, const tb_fault_t *fault);

    /* The uplink's. */
    tb_link_t link;
    tb_id_t request_id;
    uint64_t number; /* Of the sending that is under way, or 0. */
    unsigned sendings;
    tb_timer_t *pause;
};

/* `message` borrows a person's message for the call. */
void tb_uplink_open(const tb_transport_t *transport, void (*message)(const tb_msg_t *message));
/* A runtime that is busy connects only when it has a turn to send. Were it to subscribe sooner, a
 * daemon that has restarted would take it to be free, and deliver a message. */
void tb_uplink_set_busy(bool is_busy);
void tb_uplink_ask(tb_ask_t *ask);    /* Fills in the request_id. */
void tb_uplink_forget(tb_ask_t *ask); /* Accepts one that it does not have. */
void tb_uplink_close(void);
