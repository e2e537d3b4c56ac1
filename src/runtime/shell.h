/* Shell commands, each in a session and process group of its own. */
#pragma once

#include "core/clock.h"
#include "core/err.h"
#include "runtime/clip.h"

typedef struct tb_shell tb_shell_t;
/* The command has been freed by then. */
typedef void tb_shell_done_t(void *ctx, bool ok);

/* From now on this file reaps every child of the process, and so a container's orphans too. */
void tb_shells_open(void);
void tb_shells_close(void); /* Once every command is done or cancelled. */

/* Writes the whole result to `out`, which must last until `done`. That runs from the loop. On
 * failure returns NULL and fills `err`. */
tb_shell_t *tb_shell_start(const char *text, tb_ms_t limit, tb_clip_t *out, tb_shell_done_t *done,
                           void *ctx, tb_err_t *err);
void tb_shell_cancel(tb_shell_t *command); /* Kills its session. Accepts NULL. */
