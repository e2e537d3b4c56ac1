/* Finding and running a program, and sharing one that is installed outside the system's
 * directories, such as under the user's home. */
#pragma once

#include "isolate/view.h"

/* Returns an absolute path, or NULL. */
const char *tb_program_find(tb_pool_t *pool, const char *name);
/* Returns only on failure, with the exit status that a shell would have. */
int tb_program_become(char **command, tb_err_t *err);
/* Shares the program read-only, with its libraries and its interpreter. Call this after the
 * writable paths are in `view`: nothing is shared on the word of a file that the command could have
 * written in an earlier run. */
void tb_program_share(tb_pool_t *pool, tb_view_t *view, const char *name);
