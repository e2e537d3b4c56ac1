/* Runs shell commands, each in its own session and process group. */
#pragma once

#include "core/clock.h"
#include "core/err.h"
#include "runtime/clip.h"

typedef struct tb_shell tb_shell_t;
/* The command is freed before this callback runs. */
typedef void tb_shell_done_t(void *ctx, bool ok);

/* After this call, the module reaps every child of the process. That includes a container's
 * orphans when the runtime is process 1. */
void tb_shells_open(void);
void tb_shells_close(void); /* Call this after every command has ended or been cancelled. */

const char *tb_shell_name(void); /* "bash" if that is installed, and otherwise "sh". */

/* Writes the output and exit code to `out`, which must stay valid until `done` is called from
 * the event loop. On failure returns NULL and fills `err`. */
tb_shell_t *tb_shell_start(const char *text, tb_ms_t limit, tb_clip_t *out, tb_shell_done_t *done,
                           void *ctx, tb_err_t *err);
/* Kills the command's session because its task was cancelled. `done` follows within 0.2 seconds.
 * Accepts NULL. */
void tb_shell_stop(tb_shell_t *command);
/* Kills the command's session and frees the command, without calling `done`. Accepts NULL. */
void tb_shell_cancel(tb_shell_t *command);
