/* The transport for calls between a child Job and the server, over their socketpair.
 *
 * The messages are those of the gRPC contract, so Jobs and services cannot tell the two transports
 * apart. Each step of a call is one message of process/ipc.h, whose id is the call's number. All
 * that is sent in one round of the loop leaves in one write. */
#pragma once

#include "grpc/transport.h"

typedef struct tb_ipc_calls tb_ipc_calls_t;

typedef struct {
    tb_call_opened_t *opened;
    /* The Job has gone, and its calls have closed. The owner must now close the link. */
    void (*ended)(void *ctx);
} tb_ipc_calls_handlers_t;

/* These two take over `fd`. */
TB_NOT_NULL tb_ipc_calls_t *tb_ipc_calls_serve(int fd, const tb_ipc_calls_handlers_t *handlers,
                                               void *ctx);
TB_NOT_NULL tb_ipc_calls_t *tb_ipc_calls_connect(int fd);
/* Writes what it can. A server's open calls close with their handlers, a client's without. */
void tb_ipc_calls_close(tb_ipc_calls_t *link);

/* For a client. Once the server has gone, every call ends with UNAVAILABLE. */
TB_NOT_NULL tb_rpc_t *tb_ipc_calls_start(tb_ipc_calls_t *link, const tb_call_options_t *options);
bool tb_ipc_calls_has_ended(const tb_ipc_calls_t *link);
