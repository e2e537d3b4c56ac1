/* The query worker's link to the log worker, which answers each request with DONE or REFUSED. */
#pragma once

#include "process/ipc.h"

#define TB_LOG_LINK_LIMIT (60 * TB_SECOND)

/* `text` is the body of the answer, or says why there was none. */
typedef void tb_log_link_done_t(void *ctx, bool ok, tb_str_t text);

void tb_log_link_open(int fd); /* Takes over `fd`. */
/* Calls `done` once, perhaps before it returns. The request fails if the log worker is down, dies,
 * or takes longer than TB_LOG_LINK_LIMIT. It may then have been carried out or not. */
void tb_log_link_ask(tb_ipc_type_t type, tb_str_t body, tb_log_link_done_t *done, void *ctx);
void tb_log_link_close(void); /* Fails the requests that wait. */
