/* The control socket, by which an operator's commands reach the master. A connection carries one
 * command and its result. */
#pragma once

#include "core/buf.h"
#include "core/loop.h"
#include "process/ipc.h"

#include <signal.h>

/* Asks for the socket. Ignored by default, so it harms no process that has since got the pid. */
#define TB_CONTROL_BELL SIGURG

typedef struct {
    char text[TB_PATH_SIZE + sizeof ".ctl"];
} tb_control_path_t;

tb_control_path_t tb_control_path(const char *pid_file);

/* ---- In the master ---- */

/* A route's handler gets the connection as its context. Unless `is_lasting`, the socket is there
 * only for a moment after a command has rung for it: every container of a pod can list its
 * listeners. */
bool tb_control_open(const char *pid_file, const tb_ipc_route_t *routes, bool is_lasting,
                     tb_err_t *err);
/* `text` is the answer, or the reason for a failure. The connection lasts until the loop runs. */
void tb_control_reply(void *connection, bool ok, tb_str_t text);
/* `callback`, unless it is NULL, is called if the connection ends. */
void tb_control_watch(void *connection, tb_callback_t *callback, void *ctx);
/* Has the connection wait for something that many may wait for. */
void tb_control_hold(void *connection, tb_ipc_type_t type);
void tb_control_release(tb_ipc_type_t type); /* Tells those that it has happened. */
/* Removes the socket. Those that still wait can be answered afterwards. */
void tb_control_close(void);

/* ---- In a command ---- */

/* Past the longest grpc.drain_timeout and turns.timeout, after which the master itself gives up. */
#define TB_CONTROL_WAIT_MAX (TB_SECOND * 3600 * 25)

/* Sends a command and waits for its outcome, for `limit` at most. Appends what it gave to `answer`,
 * unless that is NULL. */
bool tb_control_ask(const char *pid_file, const tb_ipc_msg_t *command, tb_ms_t limit,
                    tb_buf_t *answer, tb_err_t *err);
