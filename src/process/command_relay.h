/* The operator's commands that the master passes on to the server worker. */
#pragma once

#include "process/ipc.h"

typedef enum { TB_COMMAND_DONE, TB_COMMAND_REFUSED, TB_COMMAND_UNANSWERED } tb_command_relay_end_t;

/* Gets the server's answer, its reason for refusing, or why there is neither. It must reply. */
typedef void tb_command_relay_done_t(void *connection, tb_command_relay_end_t end, tb_str_t text);

/* Calls `done` once, perhaps before it returns; unless the control connection ends first. The
 * server is told to drop a command that nobody waits for any more. */
void tb_command_relay_send(void *connection, const tb_ipc_msg_t *command, tb_ms_t limit,
                           tb_command_relay_done_t *done);
/* The route handler for the server's DONE and REFUSED. */
void tb_command_relay_on_answer(void *unused, const tb_ipc_msg_t *msg);
void tb_command_relay_server_lost(void);
