/* The events of one turn that wait for their call to take them. Neighbouring deltas are merged, so
 * a slow reader costs no more memory than the answer, whose size its producer bounds. */
#pragma once

#include "core/list.h"
#include "grpc/rpc.h"
#include "history/turn.h"

typedef struct {
    tb_rpc_t *rpc;
    bool is_server;
    tb_list_t waiting;
    size_t bytes; /* Of the events that wait. */
} tb_outbox_t;

void tb_outbox_init(tb_outbox_t *outbox, tb_rpc_t *rpc, bool is_server);
/* Sends the event, or keeps a copy while the call is busy. A turn's last event sends all that
 * waits; then a client half-closes the call, and a server finishes it. An event that only relayed
 * turns have is sent even on a busy call, since its producer merges what waits. */
void tb_outbox_put(tb_outbox_t *outbox, const tb_event_t *event);
void tb_outbox_flush(tb_outbox_t *outbox); /* Call it from `writable`. */
void tb_outbox_clear(tb_outbox_t *outbox);
