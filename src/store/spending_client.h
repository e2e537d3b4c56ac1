/* The server's access to what clients have spent (spending.h). A request that fails is tried again
 * until it works, also after the log worker has restarted. No handler is called from inside a
 * function of this file. */
#pragma once

#include "process/ipc.h"
#include "store/spending.h"

typedef struct {
    /* Once before `stored`, and then with whatever an import adds. */
    void (*restored)(const tb_day_total_t *totals, size_t count);
    /* That change and all earlier ones are written. A reservation among them is synced. */
    void (*stored)(uint64_t number);
    void (*failed)(const char *cause); /* It has been written to the process log. */
    /* Only where replicas share the store. See SPENDING_SHARED and SPENDING_REFUSED. */
    void (*shared)(const tb_shared_scope_t *scope, const tb_shared_total_t *totals, size_t count);
    void (*refused)(uint64_t number);
} tb_spending_client_handlers_t;

void tb_spending_client_init(const tb_spending_client_handlers_t *handlers, bool is_shared);
/* Fills in the writer. The change reaches the worker before any later append to a log. */
void tb_spending_client_write(const tb_spending_change_t *change);

/* For store/client.c, which owns the connection to the worker. */
void tb_spending_client_link(tb_ipc_t **worker);
void tb_spending_client_on_reply(void *unused, const tb_ipc_msg_t *msg);
