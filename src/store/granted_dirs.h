/* The directories to which the sandbox keeps the log worker. */
#pragma once

#include "core/err.h"

/* Keeps `fd`, the directory that the master has locked. The lock then lasts until this process can
 * write no more. */
void tb_granted_dirs_keep_lock(int fd);
/* Fails if `dir` is no longer that directory, since another instance may be writing to it. */
bool tb_granted_dirs_check_lock(const char *dir, tb_err_t *err);

/* Enters the sandbox, with access to the history in `dir`. */
bool tb_granted_dirs_confine(const char *dir, tb_err_t *err);
/* Fails if one of them has been removed or replaced since. */
bool tb_granted_dirs_check(tb_err_t *err);
/* If a granted directory was replaced, Landlock refuses the new one with EACCES. That reads as a
 * problem of permissions, but no chmod would help, so this replaces the error. */
void tb_granted_dirs_explain(tb_err_t *err);
