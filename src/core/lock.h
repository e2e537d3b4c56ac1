/* The files that keep a second instance away. Each function returns a descriptor that holds the
 * lock while it is open; on failure, -1 with `err` filled. */
#pragma once

#include "core/err.h"

int tb_lock_pid_file(const char *path, tb_err_t *err); /* Writes our pid to it. */
int tb_lock_history(const char *dir, tb_err_t *err);
