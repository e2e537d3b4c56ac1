/* The files that keep a second instance away. Each function returns a descriptor that holds the
 * lock while it is open; on failure, -1 with `err` filled. */
#pragma once

#include "core/err.h"

#include <sys/types.h>

int tb_lock_pid_file(const char *path, tb_err_t *err); /* Writes our pid to it. */
int tb_lock_history(const char *dir, tb_err_t *err);
/* The pid in that file, or 0 if there is none. Its process may have gone. */
pid_t tb_lock_holder(const char *pid_file);
