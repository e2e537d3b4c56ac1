/* Messages over a unix stream socket: a fixed header, a body, and at most one descriptor. A link
 * has its own route table, so what a peer may ask follows from the socket, not from the message. */
#pragma once

#include "core/str.h"
#include "process/protocol.h"

typedef struct tb_ipc tb_ipc_t;

typedef struct {
    tb_ipc_type_t type;
    uint64_t id;
    tb_str_t body; /* Not aligned. A handler borrows it for the call. */
    bool has_fd;
    int fd; /* A handler takes it over. */
} tb_ipc_msg_t;

typedef struct {
    void (*handle)(void *ctx, const tb_ipc_msg_t *msg); /* NULL: this peer may not send it. */
    /* A route is kept small, since every process holds all route tables in its private memory. */
    uint32_t min_len;
    uint32_t max_len : 31, has_fd : 1;
} tb_ipc_route_t;

#define TB_ROUTE_OF(type) .min_len = sizeof(type), .max_len = sizeof(type)

/* Called once when the link ends, after which the owner closes it. `broken_rule` is NULL if the
 * peer just went away. */
typedef void tb_ipc_ended_t(void *ctx, const char *broken_rule);

/* Takes over `fd`. `routes` has TB_IPC_COUNT rows and outlives the link. */
tb_ipc_t *tb_ipc_open(int fd, const tb_ipc_route_t *routes, tb_ipc_ended_t *ended, void *ctx);
/* Never blocks and runs no callback. Takes over the message's descriptor. Accepts NULL for a peer
 * that is down, and then drops the message. */
void tb_ipc_send(tb_ipc_t *ipc, const tb_ipc_msg_t *msg);

/* For many small messages, none with a descriptor. Adds one to a batch, and returns room for its
 * body, which the caller fills at once. */
TB_NOT_NULL char *tb_ipc_batch_add(tb_ipc_t *ipc, tb_ipc_type_t type, uint64_t id, size_t len);
void tb_ipc_batch_send(tb_ipc_t *ipc); /* In one write, if the socket takes it. */
/* True while messages wait because the socket is full. This and the next accept NULL. */
bool tb_ipc_is_backed_up(const tb_ipc_t *ipc);
/* Has `callback` run, with the link's context, each time the waiting messages have all been sent.
 */
void tb_ipc_on_caught_up(tb_ipc_t *ipc, void (*callback)(void *ctx));
/* From now on, no message is handled while much waits to be sent. So replies do not pile up for a
 * peer that reads slowly. Only one end of a link may do this. Accepts NULL. */
void tb_ipc_pace_requests(tb_ipc_t *ipc);

void tb_ipc_close(tb_ipc_t *ipc); /* Accepts NULL, and may be called from a callback. */
