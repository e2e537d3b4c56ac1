/* Lock files, which stop a second instance from using the same pid file or history. The first two
 * functions return a descriptor that holds the lock until it is closed. On failure they return -1
 * and fill `err`. */
#pragma once

#include "conf/conf.h"

#include <sys/types.h>

int tb_lock_pid_file(const char *path, tb_err_t *err); /* Also writes our pid to the file. */
int tb_lock_history(const char *dir, tb_err_t *err);
bool tb_lock_history_is_held(const char *dir); /* Whether an instance is running on it. */

/* What the history's lock file says of the instance that holds it, or held it last. With that, a
 * command that is given only the history's path can find the instance, or sign in its place. */
typedef struct {
    char pid_file[TB_PATH_SIZE], signing_key_file[TB_PATH_SIZE]; /* Either may be empty. */
} tb_history_user_t;

void tb_lock_history_describe(int fd, const tb_conf_t *conf);
tb_history_user_t tb_lock_history_user(const char *dir);

/* The pid in the file, or 0 if there is none. That process may have exited. */
pid_t tb_lock_holder(const char *pid_file);
