/* The control socket, by which an operator's commands reach the master. */
#pragma once

#include "core/ipc.h"

/* ---- In the master ---- */

bool tb_control_open(const char *pid_file, const tb_ipc_route_t *routes, tb_err_t *err);
/* Marks the connection, which is a route handler's context, as waiting for the outcome of `type`.
 */
void tb_control_hold(void *connection, tb_msg_type_t type);
/* Answers those that wait for `type`. `failure` is NULL for success. */
void tb_control_answer(tb_msg_type_t type, const char *failure);
/* Removes the socket. Those that still wait can be answered afterwards. */
void tb_control_close(void);

/* ---- In a command ---- */

/* Sends a command and waits for its outcome, for `limit` at most. */
bool tb_control_ask(const char *pid_file, tb_msg_type_t type, tb_ms_t limit, tb_err_t *err);
