/* gRPC: the controller's services, and the calls that Jobs and our own agents make to them.
 *
 * Services and clients see only this header, a call that is driven from the event loop. One of two
 * transports carries the call (transport.h). gRPC's C core carries every call that crosses a
 * listener (call.h). A Job that is a child of the master sends the same messages over the workers'
 * IPC (ipc_calls.h), so a sidecar never starts the library.
 *
 * No handler runs from inside a function of this file. */
#pragma once

#include "core/clock.h"
#include "core/mem.h"
#include "core/str.h"

#include <grpc/status.h>
#include <protobuf-c/protobuf-c.h>

#define TB_TURN_ID_HEADER "tightbeam-turn-id"
#define TB_SMALL_MESSAGE_MAX (4 * TB_KIB)

typedef struct tb_rpc tb_rpc_t;

/* Only `closed` is required. What a handler is given is freed when the handler returns. */
typedef struct {
    /* For a client: the server has called tb_rpc_confirm. */
    void (*confirmed)(void *ctx);
    void (*message)(void *ctx, tb_str_t bytes);
    /* For a server: the client has sent its last message. */
    void (*input_ended)(void *ctx);
    /* All messages so far have been sent, so the call is no longer busy. */
    void (*writable)(void *ctx);
    /* A client gets the call's status here, after the last message. A server gets CANCELLED if the
     * client went away or its deadline passed. The call must not be used again. */
    void (*closed)(void *ctx, grpc_status_code status, tb_str_t detail);
} tb_rpc_handlers_t;

/* A longer message ends the call. A server's calls start at TB_SMALL_MESSAGE_MAX, since anybody can
 * open one. Raise the limit only for a caller that has shown a token or a Job's id: its connection
 * may then hold more memory too (buffer_quota.h). */
void tb_rpc_limit(tb_rpc_t *rpc, size_t message_max);
/* True from a send until `writable`. */
bool tb_rpc_busy(const tb_rpc_t *rpc);
/* Packs `message` at once, and sends it at the end of this round of the loop. While the call is
 * busy, messages wait in memory, so the caller must bound them. */
void tb_rpc_send(tb_rpc_t *rpc, const ProtobufCMessage *message);
/* For a server that has sent nothing yet: tells the client at once that the call was accepted. */
void tb_rpc_confirm(tb_rpc_t *rpc);
/* For a server: holds the client's messages back, or lets them come again. The client's call
 * becomes busy. Messages that are on their way may still be delivered. */
void tb_rpc_pause(tb_rpc_t *rpc, bool is_paused);
/* For a server, while it handles a message: whether that has shown a Job's id. */
void tb_rpc_set_from_job(tb_rpc_t *rpc, bool is_from_job);
/* For a server that is about to refuse the call: adds the trailer retry-after, unless `wait` is 0.
 */
void tb_rpc_advise_retry(tb_rpc_t *rpc, tb_ms_t wait);
/* For a client: sends its last message. */
void tb_rpc_send_last(tb_rpc_t *rpc, const ProtobufCMessage *message);

/* Each of the following gives the call up: no handler runs afterwards. A client that is too slow to
 * read the remaining messages loses them (slow_clients.h). */

/* For a server: sends `message`, unless it is NULL, and ends the call with OK. */
void tb_rpc_finish(tb_rpc_t *rpc, const ProtobufCMessage *message);
/* For a server: ends the call with an error. */
void tb_rpc_refuse(tb_rpc_t *rpc, grpc_status_code status, const char *detail);
void tb_rpc_cancel(tb_rpc_t *rpc); /* Accepts NULL. */
