/* The master's watchdog, which kills a worker or child Job that hangs.
 *
 * It checks each child TB_WATCHDOG_CHECKS times in every hang_timeout. A check puts a ping into the
 * child's pipe, and the next one looks whether the child has taken it (core/heartbeat.h). So the
 * master reads nothing from a Job, and no child can answer for another.
 *
 * While a ping is not taken, each check adds to the child's hang time, and the child is killed when
 * that reaches hang_timeout. A child that is stopped, blocked or spinning gets the whole interval
 * added. One that is waiting for a CPU or a disk, or is otherwise seen to work, gets a tenth of it.
 * No check adds more than one interval, however late it comes, so it does no harm if the whole
 * instance is frozen for a while. */
#pragma once

#include "core/loop.h"

#include <sys/types.h>

#define TB_WATCHDOG_CHECKS 4

typedef struct tb_watched tb_watched_t;

/* Starts the checks, or changes their pace and forgives all hang time so far. */
void tb_watchdog_set_timeout(tb_ms_t hang_timeout);
void tb_watchdog_after_each_check(void (*callback)(void));

/* Takes over `ping_fd`. `name` is for the process log. `killed` is called if the process hangs,
 * right after it has been sent SIGKILL. */
TB_NOT_NULL tb_watched_t *tb_watchdog_add(const char *name, pid_t pid, int ping_fd,
                                          tb_callback_t *killed, void *ctx);
void tb_watchdog_remove(tb_watched_t *watched); /* Once the process has ended. */
/* True if the process is stopped, or has not answered for so long that it probably hangs. */
bool tb_watchdog_is_stalled(const tb_watched_t *watched);
