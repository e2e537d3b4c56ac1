/* The transport for a call that gRPC's C core carries, on the server's side or the client's.
 *
 * The library allows one pending operation of each kind on a call: a send, a receive, and the wait
 * for its end. Messages that are sent meanwhile wait here. A call frees itself once it has ended
 * and the library has finished all of its operations. */
#pragma once

#include "grpc/buffer_quota.h"
#include "grpc/library.h"
#include "grpc/transport.h"
#include "grpc/uploads.h"

/* The calls of one connection, and part of that connection's struct. */
typedef struct tb_calls tb_calls_t;
struct tb_calls {
    tb_list_t list;
    void (*emptied)(tb_calls_t *calls); /* The last call has been freed. */
    /* For a server. */
    tb_buffer_quota_t *quota;
    tb_uploads_t uploads;
    /* For a client: may change the status of a call before the call's owner is told. */
    void (*review_status)(tb_calls_t *calls, grpc_status_code *status, tb_str_t *detail);
    /* For a client: this connection takes no new calls. Returns the calls of the connection that
     * does, and sets `channel` as for tb_calls_add_outgoing. */
    tb_calls_t *(*replace)(tb_calls_t *calls, grpc_channel **channel);
};

/* For a server. Takes over `handle`. The call starts to read once it has been accepted. */
TB_NOT_NULL tb_rpc_t *tb_calls_add_incoming(tb_calls_t *calls, grpc_call *handle);
/* For a client. If `channel` is NULL, the call waits until tb_calls_start or tb_calls_fail.
 * The library does not tell that a channel has had GOAWAY, except by failing to send a new call.
 * Such a call moves to another connection, once, and its owner notices nothing. */
TB_NOT_NULL tb_rpc_t *tb_calls_add_outgoing(tb_calls_t *calls, grpc_channel *channel,
                                            const tb_call_options_t *options);
/* These two are for the calls that wait. */
void tb_calls_start(tb_calls_t *calls, grpc_channel *channel);
void tb_calls_fail(tb_calls_t *calls); /* They end with UNAVAILABLE. */

void tb_calls_cancel(tb_calls_t *calls); /* Gives all of them up. */
/* True while any has a message or a status that the library has not written yet. */
bool tb_calls_are_sending(const tb_calls_t *calls);
/* True while the library may be in the middle of writing for any, also for one that has ended. */
bool tb_calls_are_writing(const tb_calls_t *calls);
