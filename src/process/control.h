/* The control socket, by which an operator's commands reach the master. A connection carries one
 * command and its result. */
#pragma once

#include "core/buf.h"
#include "core/loop.h"
#include "process/ipc.h"

#include <signal.h>

/* A command sends this signal to make a sidecar's master open the control socket. The signal is
 * ignored by default, so it does no harm if the pid now belongs to another process. */
#define TB_CONTROL_OPEN_SIGNAL SIGURG

/* A socket whose address has at least this many bytes is not a Job's. A Job that may use unix
 * sockets runs as the same user, but its filter lets it bind none so long. The commands of an older
 * binary bind no address, so the master looks at their process instead. */
#define TB_CONTROL_CALLER_NAME_MIN 32

typedef struct {
    char text[TB_PATH_SIZE + sizeof ".ctl"];
} tb_control_path_t;

tb_control_path_t tb_control_path(const char *pid_file);

/* ---- In the master ---- */

/* A route's handler gets the connection as its context. If `always_listens` is false, the socket
 * exists only for a second after TB_CONTROL_OPEN_SIGNAL arrives. A sidecar needs that, because
 * every container in a pod can list the pod's listening sockets. */
bool tb_control_open(const char *pid_file, const tb_ipc_route_t *routes, bool always_listens,
                     tb_err_t *err);
/* `text` is the answer, or the reason for a failure. `connection` stays valid until control returns
 * to the event loop. */
void tb_control_reply(void *connection, bool ok, tb_str_t text);
/* Sets a callback for when the connection closes. NULL removes it. */
void tb_control_watch(void *connection, tb_callback_t *callback, void *ctx);
/* Makes the connection wait for an event, such as a finished reload. Several connections may wait
 * for the same event. */
void tb_control_wait_for(void *connection, tb_ipc_type_t type);
/* Replies with success to each connection that waits for `type`. */
void tb_control_notify(tb_ipc_type_t type);
/* Removes the socket. Connections that are still waiting can be answered afterwards. */
void tb_control_close(void);

/* ---- In a command ---- */

/* Longer than the largest grpc.drain_timeout and turns.timeout, so the master always gives up
 * first. */
#define TB_CONTROL_WAIT_MAX (TB_SECOND * 3600 * 25)

/* Sends a command to the master, and waits at most `limit` for the result. Appends the master's
 * answer to `answer`, unless that is NULL. */
bool tb_control_send_command(const char *pid_file, const tb_ipc_msg_t *command, tb_ms_t limit,
                             tb_buf_t *answer, tb_err_t *err);
