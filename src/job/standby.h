/* Lets a Job that has no master be replaced when its confinement is outdated.
 *
 * A confined process cannot start another, and whoever started the Job may not start it again. So
 * before it is confined, the Job forks a standby process, which reads no credential and only waits.
 * When a Job asks, the standby forks its successor. The first Job's process then stays until the
 * last successor has ended, because its pid is the one that the operator knows. It passes on a
 * signal to stop, and exits with the last successor's status. */
#pragma once

#include "core/err.h"

/* Returns in this process, and later in each successor too. */
bool tb_standby_start(tb_err_t *err);
/* The caller must be stopping already. Only the first call has an effect. */
void tb_standby_call_successor(void);
/* Takes this Job's exit status, and returns the one for the process to exit with. */
int tb_standby_finish(int status);
