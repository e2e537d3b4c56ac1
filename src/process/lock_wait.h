/* In Kubernetes a new controller often starts while the old one still drains. Its master then waits
 * for the history's lock, and starts only the standby worker, which answers the probes. */
#pragma once

#include "process/lock.h"

/* Runs the event loop until it has the lock. Returns NULL, and fills `err`, if the lock cannot be
 * had or `is_stopping` has returned true. Reads `conf` only before it runs the loop. */
tb_history_lock_t *tb_lock_wait(const tb_conf_t *conf, bool (*is_stopping)(void), tb_err_t *err);
/* Call this for each child that has ended. */
void tb_lock_wait_reap(pid_t pid, int status);
