/* What the client and the server need, beyond rpc.h, to bring calls into being. */
#pragma once

#include "core/address.h"
#include "core/buf.h"
#include "core/clock.h"
#include "grpc/rpc.h"

#include <grpc/grpc.h>

#define TB_INT_ARG(name, number)                                                                   \
    { .type = GRPC_ARG_INTEGER, .key = (char *)(name), .value.integer = (int)(number) }

#define TB_FLUSH_LIMIT (60 * TB_SECOND)

/* Each takes over `call`. */
tb_rpc_t *tb_rpc_new_server(grpc_call *call);
/* `header` may be NULL; the call takes over its value. `flags` go with the initial metadata. */
tb_rpc_t *tb_rpc_new_client(grpc_call *call, const grpc_metadata *header, uint32_t flags);
void tb_rpc_read(tb_rpc_t *rpc, const tb_rpc_handlers_t *handlers, void *ctx);
/* Cancels the call unless a message comes within `limit`. */
void tb_rpc_expect(tb_rpc_t *rpc, tb_ms_t limit);

/* True if no call has something left to send. */
bool tb_rpc_all_flushed(void);
void tb_rpc_cancel_all(void);

tb_str_t tb_slice_str(const grpc_slice *slice);
tb_str_t tb_header_find(const grpc_metadata_array *headers, const char *name); /* Or empty. */
/* Appends the address as gRPC spells it, and a NUL. */
void tb_put_target(tb_buf_t *out, const tb_address_t *address);
