/* The master's side of the console: it passes the query worker's requests for the status and for
 * pauses on to the server worker, and answers each with DONE or REFUSED. */
#pragma once

#include "core/buf.h"
#include "process/command_relay.h"

/* Makes a successful answer of whatever the server worker has said, or of its silence. */
typedef void tb_console_relay_put_t(tb_buf_t *answer, tb_command_relay_end_t end, tb_str_t text);

/* If `put` is NULL, the server worker's answer or refusal is passed on as it is. */
void tb_console_relay_send(const tb_ipc_msg_t *request, tb_ms_t limit, tb_console_relay_put_t *put);
