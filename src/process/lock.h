/* Lock files, which stop a second instance from using the same pid file or history. The first two
 * functions return a descriptor that holds the lock until it is closed. On failure they return -1
 * and fill `err`. */
#pragma once

#include "core/err.h"

#include <sys/types.h>

int tb_lock_pid_file(const char *path, tb_err_t *err); /* Also writes our pid to the file. */
int tb_lock_history(const char *dir, tb_err_t *err);
bool tb_lock_history_is_held(const char *dir); /* Whether an instance is running on it. */
/* The pid in the file, or 0 if there is none. That process may have exited. */
pid_t tb_lock_holder(const char *pid_file);
