/* One gRPC call, on either side, driven from the event loop. No handler runs from inside a function
 * of this file. */
#pragma once

#include "core/mem.h"
#include "core/str.h"

#include <grpc/status.h>

#include <protobuf-c/protobuf-c.h>

#define TB_TURN_ID_HEADER "tightbeam-turn-id"
#define TB_SMALL_MESSAGE_MAX (4 * TB_KIB)

typedef struct tb_rpc tb_rpc_t;

/* Only `closed` is required. What a handler is given dies when it returns. */
typedef struct {
    /* For a client: the server has called tb_rpc_confirm. */
    void (*confirmed)(void *ctx);
    void (*message)(void *ctx, tb_str_t bytes);
    /* The peer has sent its last message. */
    void (*input_ended)(void *ctx);
    /* The message before has left, so another may be sent. */
    void (*writable)(void *ctx);
    /* A client gets the call's status here, after the last message; a server, CANCELLED if the
     * client went away. The call is gone, and must not be used again. */
    void (*closed)(void *ctx, grpc_status_code status, tb_str_t detail);
} tb_rpc_handlers_t;

/* A longer message ends the call as soon as its length is known. A server's calls start at
 * TB_SMALL_MESSAGE_MAX, since anybody can open one. */
void tb_rpc_limit(tb_rpc_t *rpc, size_t message_max);
/* True from a send until `writable`. */
bool tb_rpc_busy(const tb_rpc_t *rpc);
/* Packs `message` at once. If the call is busy it waits in memory, so the caller bounds those. */
void tb_rpc_send(tb_rpc_t *rpc, const ProtobufCMessage *message);
/* For a server that has sent nothing yet: says at once that it has taken the call. */
void tb_rpc_confirm(tb_rpc_t *rpc);
/* For a client: sends its last message. */
void tb_rpc_send_last(tb_rpc_t *rpc, const ProtobufCMessage *message);

/* Each of the rest gives the call up: no handler runs afterwards. A client that has not taken
 * what is left within a minute loses it, or sooner if much else is unread. */

/* For a server: sends `message`, unless it is NULL, and ends with OK. */
void tb_rpc_finish(tb_rpc_t *rpc, const ProtobufCMessage *message);
/* For a server: ends with an error. */
void tb_rpc_refuse(tb_rpc_t *rpc, grpc_status_code status, const char *detail);
void tb_rpc_cancel(tb_rpc_t *rpc); /* Accepts NULL. */
