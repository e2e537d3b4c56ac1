/* gRPC's completion queue, joined to the event loop. gRPC has no descriptor to poll, so one thread
 * waits on the queue and wakes the loop; every completion is handled on the main thread. */
#pragma once

#include "core/clock.h"
#include "core/list.h"

#include <grpc/grpc.h>

typedef struct tb_op tb_op_t;
typedef void tb_op_done_t(tb_op_t *op, bool ok);

/* An operation that gRPC has been given. It must stay in place until `done` has run. */
struct tb_op {
    tb_link_t link;
    tb_op_done_t *done; /* NULL while it is not under way. */
    bool ok;
};

void tb_queue_start(void);
grpc_completion_queue *tb_queue(void);
/* Returns the tag to give gRPC for `op`. */
void *tb_queue_tag(tb_op_t *op, tb_op_done_t *done);

/* These two are called outside the loop. */

/* Handles completions as they come, until `finished` or until `limit` has passed. */
void tb_queue_wait(bool (*finished)(void), tb_ms_t limit);
/* Waits for the operations under way, which must all have been cancelled, and stops gRPC. */
void tb_queue_stop(void);
