/* Shares the server's connections and calls among the clients, by the rule of core/shares.h.
 *
 * A new connection is a stranger, and counts against its network address. When it shows a client's
 * token, it gets one of grpc.max_connections places, if that client's share allows. Strangers have
 * the rest, and some room beyond. When that is full too, the oldest stranger of the address that
 * has most is closed. A Job's connection is never closed, and its calls are not counted. */
#pragma once

#include "grpc/connection.h"

/* Starts as zeros. */
typedef struct {
    tb_shares_t strangers, connections, calls;
} tb_fairness_t;

void tb_fairness_add_stranger(tb_fairness_t *fairness, tb_connection_t *connection,
                              const char *address);
bool tb_fairness_close_stranger(tb_fairness_t *fairness); /* False if there is none. */
/* For a call that has shown a client's token. False if its connection can have no place now. */
bool tb_fairness_admit_connection(tb_fairness_t *fairness, const tb_incoming_t *call, size_t limit);
/* A call without a token counts against whoever holds its connection. */
bool tb_fairness_admit_call(tb_fairness_t *fairness, const tb_incoming_t *call, size_t limit);
