/* A way to reach the sidecar daemon or a controller. A process uses one transport. A transport
 * never retries; that is the job of the client (client.h). */
#pragma once

#include "grpc/controller.h"
#include "history/turn.h"

/* A person's message. On the socket it has no conversation, and an id only if it is from a chat. */
typedef struct {
    tb_message_t msg;
    tb_str_t id, conversation;
} tb_delivery_t;

typedef enum {
    TB_FAILURE_PLAIN,
    TB_FAILURE_TEMPORARY, /* The daemon cannot take turns now, for example while it stops. */
    TB_FAILURE_FINAL,     /* Nobody waits for the answer any longer. */
} tb_failure_t;

/* Arguments are borrowed for the call. No handler runs from inside `turn` or `close`. */
typedef struct {
    void (*up)(void);
    /* The connection was lost, or could not be made. Open turns get no further callbacks. */
    void (*down)(const char *cause);
    /* Called instead of `down` if connecting again would not help. */
    void (*rejected)(const char *cause);
    void (*message)(const tb_delivery_t *delivery);
    void (*cancel)(tb_str_t message_id); /* An empty id stands for every task. */
    void (*answered)(uint64_t number, const tb_answer_t *answer);
    void (*failed)(uint64_t number, const tb_turn_error_t *error, tb_failure_t failure);
} tb_runtime_transport_handlers_t;

typedef struct {
    const char *peer;      /* What log messages call the other side. */
    unsigned refusals_max; /* How often a turn is resent after a temporary refusal. */
    /* Tries once to connect and subscribe, and then calls `up`, `down` or `rejected`. `handlers`
     * must outlive the connection. `is_busy` says that a task from before is still running. */
    void (*connect)(const tb_runtime_transport_handlers_t *handlers, bool is_busy);
    /* Sends a turn; call this only while connected. Borrows `request` for the call. `number`,
     * which is never 0, identifies the turn to the handlers. */
    void (*turn)(uint64_t number, const tb_request_t *request);
    /* Optional. If the latest answer also had calls that the other side runs, asks it to end those
     * before our call at `index`, and returns true. The reply comes as that of a turn. */
    bool (*before_call)(uint64_t number, size_t index);
    /* Tells the other side, while connected, that the runtime was told to stop. `done` is called
     * once that is answered or has failed, unless `close` comes first. */
    void (*unsubscribe)(void (*done)(void));
    void (*close)(void); /* May be called in any state. */
} tb_runtime_transport_t;

extern const tb_runtime_transport_t tb_runtime_socket_transport;
/* `controller` must be open, and must outlive the transport. */
const tb_runtime_transport_t *tb_runtime_grpc_transport(tb_controller_t *controller,
                                                        bool keeps_chats_apart);
