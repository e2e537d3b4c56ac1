/* Runs gRPC's C core beside the event loop.
 *
 * The library reports each finished operation on a completion queue, and does its reading only
 * while some thread waits on that queue. So one thread of ours waits there, and passes what it gets
 * through a pipe to the loop. That queue is all that our code shares with the library's threads:
 * every callback below runs on the loop. */
#pragma once

#include "core/clock.h"
#include "core/list.h"
#include "core/str.h"

#include <grpc/grpc.h>

/* Starts the library and its threads, unless they run already. They last as long as the process,
 * which must not fork from then on. */
void tb_grpc_start(void);
grpc_completion_queue *tb_grpc_queue(void);

/* One thing to wait for. Its address is the tag that the library is given. */
typedef struct tb_grpc_op tb_grpc_op_t;
struct tb_grpc_op {
    void (*done)(tb_grpc_op_t *op, bool ok);
    bool is_pending; /* Its owner must not be freed while this is true. */
    /* Private. */
    tb_link_t link;
    bool ok;
};

/* Put these two around the library's function that takes `op` as its tag. An operation that
 * finishes within that function, as most writes do, then reaches the loop without waking a thread.
 */
void tb_grpc_op_begin(tb_grpc_op_t *op);
void tb_grpc_op_begun(void);
/* Does so for grpc_call_start_batch. */
void tb_grpc_start_batch(grpc_call *call, const grpc_op *batch, size_t count, tb_grpc_op_t *op);
/* Has `done` run at the end of this round of the loop, unless it is pending already. */
void tb_grpc_op_defer(tb_grpc_op_t *op);

/* Settings for one connection. */
typedef struct {
    grpc_arg items[16];
    size_t count;
} tb_grpc_args_t;

/* What clients and servers have in common. A peer that has been silent for `keepalive` is pinged,
 * and has twice that long to answer. */
tb_grpc_args_t tb_grpc_args(tb_ms_t keepalive, size_t message_max);
void tb_grpc_args_add_number(tb_grpc_args_t *args, const char *key, size_t value);

static inline tb_str_t tb_grpc_slice_str(const grpc_slice *slice) {
    return (tb_str_t){(const char *)GRPC_SLICE_START_PTR(*slice), GRPC_SLICE_LENGTH(*slice)};
}

/* The first value of that header, which `headers` owns; or empty. */
tb_str_t tb_grpc_header(const grpc_metadata_array *headers, const char *name);
