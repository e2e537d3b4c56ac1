/* The standby worker answers on the metrics port while its master waits for the history's lock
 * (process/lock_wait.h): the instance is alive, but not ready. */
#pragma once

#include "process/worker.h"

extern const tb_worker_t tb_standby_worker;
