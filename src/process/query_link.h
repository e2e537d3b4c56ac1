/* The server's link to the query worker. query/query.h says what a request is. */
#pragma once

#include "core/clock.h"
#include "process/ipc.h"

#define TB_QUERY_LINK_LIMIT (30 * TB_SECOND)

/* `text` is the answer's JSON after TB_QUERY_OK, and otherwise gives the cause. */
typedef void tb_query_link_reply_t(void *ctx, tb_query_status_t status, tb_str_t text);

/* Takes over `fd`. `started` is when the server started, in UTC. Turns from before then that have
 * no ending were cut off. */
void tb_query_link_open(int fd, tb_ms_t started);
/* Calls `reply` once, perhaps before it returns. The status is TB_QUERY_UNAVAILABLE if the worker
 * is down, dies, or takes longer than TB_QUERY_LINK_LIMIT. The worker starts after the server,
 * so a request that comes before the first link waits for that. */
void tb_query_link_ask(tb_str_t request, tb_query_link_reply_t *reply, void *ctx);
