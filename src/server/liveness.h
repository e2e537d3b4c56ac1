/* What the server knows of hangs in the other processes, for the probes. */
#pragma once

#include "process/protocol.h"

/* Listens for the pings of the master's watchdog. To be called with each configuration. */
void tb_liveness_configure(const tb_conf_t *conf);

/* Both take the state of every worker. They return a reason, which is valid until the next call, or
 * NULL if all is well. */
/* A fault that only a restart of the whole instance can end. */
const char *tb_liveness_failure(const tb_worker_state_t *workers);
/* A worker that turns need hangs, or has hung and is not replaced yet. */
const char *tb_liveness_stall(const tb_worker_state_t *workers);
