/* The signals that tell a Job to stop: SIGTERM, SIGINT and, if it has no master, SIGQUIT.
 *
 * They stay blocked for the Job's whole life, and are read from a descriptor. So one that comes
 * while the Job starts, or while it hands over to a successor, is neither fatal nor lost. A handler
 * would not do: until it is installed, the kernel drops such a signal to a pod's first process. */
#pragma once

#include "core/loop.h"

#include <stdbool.h>

/* Call this before any thread is started. A process that is forked later holds them too. */
void tb_stop_signals_hold(bool has_master);
/* Calls `callback` from the loop for each signal, also for one that has come already. */
void tb_stop_signals_watch(tb_callback_t *callback, void *ctx);
/* Sets what is done first for each signal, in the loop and in tb_stop_signals_wait_beside. */
void tb_stop_signals_pass_to(void (*pass_on)(void));
/* For the time after the loop. Returns when `fd` can be read. */
void tb_stop_signals_wait_beside(int fd);
