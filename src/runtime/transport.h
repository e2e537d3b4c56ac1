/* A way to reach the daemon or a controller. A process has one. It neither waits nor tries again:
 * the uplink does. */
#pragma once

#include "grpc/controller.h"
#include "history/turn.h"

/* A person's message. On the socket it has neither an id nor a conversation. */
typedef struct {
    tb_message_t msg;
    tb_str_t id, conversation;
} tb_delivery_t;

/* What they are given is borrowed for the call. None runs from inside `turn` or `close`. */
typedef struct {
    void (*up)(void);
    /* Also for an attempt that failed. Nothing more is told of the turns that were open. */
    void (*down)(const char *cause);
    /* In place of `down`, if trying again would not help. */
    void (*rejected)(const char *cause);
    void (*message)(const tb_delivery_t *delivery);
    void (*answered)(uint64_t number, const tb_answer_t *answer);
    /* `is_passing`: the daemon took no turn just now, as when it is stopping. */
    void (*failed)(uint64_t number, const tb_turn_error_t *fault, bool is_passing);
} tb_transport_handlers_t;

typedef struct {
    const char *peer;      /* For the log. */
    bool names_messages;   /* Its deliveries have ids. */
    unsigned refusals_max; /* Passing ones, of one turn. */
    /* One attempt to connect and subscribe, which ends in `up` or `down`. Keeps `handlers`. */
    void (*connect)(const tb_transport_handlers_t *handlers);
    /* Only while it is up. Borrows `request` for the call. `number` is never 0. */
    void (*turn)(uint64_t number, const tb_request_t *request);
    void (*close)(void); /* In any state. */
} tb_transport_t;

extern const tb_transport_t tb_socket_transport;
/* Keeps `controller`, which is open. */
const tb_transport_t *tb_grpc_transport(const tb_controller_t *controller, bool keeps_chats_apart);
