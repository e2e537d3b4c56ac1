/* The directories to which the sandbox keeps the log worker. */
#pragma once

#include "core/err.h"

/* Enters the sandbox, with access to the history in `dir`. */
bool tb_granted_dirs_confine(const char *dir, tb_err_t *err);
/* If a granted directory was replaced, Landlock refuses the new one with EACCES. That reads as a
 * problem of permissions, but no chmod would help, so this replaces the error. */
void tb_granted_dirs_explain(tb_err_t *err);
