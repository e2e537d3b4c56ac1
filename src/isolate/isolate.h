/* Runs a command in a sandbox, for `tightbeam exec --isolate`.
 *
 *     tightbeam exec ─► bwrap ─► tightbeam exec-inside ─► the command
 *
 * bubblewrap (bwrap) makes the namespaces and the mounts of view.h. inside.h is the first process
 * in there. This process stays outside: it forwards connections to the HTTP API (forwarder.h),
 * copies the terminal (terminal.h), passes signals in, and ends as the command did. */
#pragma once

#include "isolate/forwarder.h"
#include "isolate/view.h"

typedef struct {
    tb_view_t *view;
    const char *listen; /* The API's origin in the sandbox. */
    tb_forward_target_t api;
    bool allows_unix_sockets;
    char **command;
} tb_isolation_t;

/* Returns the command's exit status, or ends this process by the signal that ended the command. On
 * failure returns -1 and fills `err`. */
int tb_isolate_run(tb_pool_t *pool, const tb_isolation_t *isolation, tb_err_t *err);
