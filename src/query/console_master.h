/* What the console asks of the master: the status, and pauses. The master answers each request
 * within a limit of its own, and its death ends this process, so no timer is needed here. */
#pragma once

#include "net/httpd.h"
#include "process/ipc.h"

void tb_console_ask_status(tb_httpd_request_t *request);
void tb_console_ask_pause(tb_httpd_request_t *request, const tb_client_command_t *command);
/* The route handler for the master's DONE and REFUSED. */
void tb_console_on_master_answer(void *unused, const tb_ipc_msg_t *msg);
void tb_console_master_end_all(void);
