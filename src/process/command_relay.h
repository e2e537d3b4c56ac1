/* Passes an operator's command, such as `status` or `reset`, from the master to the server worker,
 * and waits for the answer. A LOG_COMMAND goes to the log worker instead. */
#pragma once

#include "process/ipc.h"

typedef enum { TB_COMMAND_DONE, TB_COMMAND_REFUSED, TB_COMMAND_UNANSWERED } tb_command_relay_end_t;

/* `text` is the server worker's answer, its reason for refusing, or the reason why no answer came.
 * For a control connection, this callback must call tb_control_reply. */
typedef void tb_command_relay_done_t(void *connection, tb_command_relay_end_t end, tb_str_t text);

/* Calls `done` once, possibly before returning. If the control connection closes first, `done` is
 * not called. After that, or after `limit`, the server worker is told to cancel the command. */
void tb_command_relay_send(void *connection, const tb_ipc_msg_t *command, tb_ms_t limit,
                           tb_command_relay_done_t *done);
/* The same for a command of the console, which has no control connection. `done` gets `ctx` in
 * place of one, and is always called. */
void tb_command_relay_send_for_console(void *ctx, const tb_ipc_msg_t *command, tb_ms_t limit,
                                       tb_command_relay_done_t *done);
/* The route handler for those workers' DONE and REFUSED. */
void tb_command_relay_on_answer(void *unused, const tb_ipc_msg_t *msg);
void tb_command_relay_worker_lost(tb_worker_id_t worker);
