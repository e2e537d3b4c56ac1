/* Locks, which stop a second instance from using the same pid file or history.
 *
 * A history is locked twice. The lock on its directory holds whatever happens to the files inside.
 * The lock on the file ".lock" is the one that older versions take, and that NFS passes on to other
 * machines. */
#pragma once

#include "conf/conf.h"

#include <sys/types.h>

/* Writes our pid to the file, and returns a descriptor that holds the lock, or -1. */
int tb_lock_pid_file(const char *path, tb_err_t *err);

typedef struct {
    int dir_fd, file_fd;
} tb_history_lock_t;

/* Waits a moment for the processes of an instance that was killed. On failure returns NULL, and
 * errno is EWOULDBLOCK if another process holds the lock. */
tb_history_lock_t *tb_lock_history(const char *dir, tb_err_t *err);
tb_history_lock_t *tb_lock_history_at_once(const char *dir, tb_err_t *err);
void tb_lock_history_release(tb_history_lock_t *lock); /* Accepts NULL. */
/* If ".lock" was deleted or replaced, locks a new one under the same `file_fd`, and returns true.
 */
bool tb_lock_history_restore(const tb_history_lock_t *lock);
bool tb_lock_history_was_used(const char *dir); /* Whether an instance has ever run on it. */
bool tb_lock_history_is_held(const char *dir);  /* Whether an instance is running on it. */

/* What the history's lock file says of the instance that holds it, or held it last. With that, a
 * command that is given only the history's path can find the instance, or sign in its place. */
typedef struct {
    char pid_file[TB_PATH_SIZE], signing_key_file[TB_PATH_SIZE]; /* Either may be empty. */
} tb_history_user_t;

void tb_lock_history_describe(const tb_history_lock_t *lock, const tb_conf_t *conf);
tb_history_user_t tb_lock_history_user(const char *dir);

/* The pid in the file, or 0 if there is none. That process may have exited. */
pid_t tb_lock_holder(const char *pid_file);
