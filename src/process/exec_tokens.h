/* The tokens of commands that run under `tightbeam exec --client`.
 *
 * `exec` makes a token, and sends the master its hash and a pidfd of its own process. The master
 * keeps the hash until that process ends, however it ends. The server worker gets the whole list
 * when it starts, and after each change. */
#pragma once

#include "process/ipc.h"

/* Answers a control connection's TB_IPC_EXEC_TOKEN, once the server worker accepts the token. */
void tb_exec_tokens_add(const tb_conf_t *conf, void *connection, const tb_ipc_msg_t *msg);
void tb_exec_tokens_send(void);
