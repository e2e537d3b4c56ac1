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
} tb_outbox_t;

void tb_outbox_init(tb_outbox_t *outbox, tb_rpc_t *rpc, bool is_server);
/* Sends the event, or a copy of it later. With a turn's last event all that waits is handed to the
 * call: a client half-closes it, and a server finishes it and gives it up. */
void tb_outbox_put(tb_outbox_t *outbox, const tb_event_t *event);
void tb_outbox_flush(tb_outbox_t *outbox); /* Call it from `writable`. */
void tb_outbox_clear(tb_outbox_t *outbox);
