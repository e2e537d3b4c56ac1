/* The server's stats, for `tightbeam status` and for Prometheus. Both come from one table. */
#pragma once

#include "engine/engine.h"

/* What the stats are taken from. */
typedef struct {
    tb_engine_t *engine;
    tb_worker_state_t workers[TB_WORKER_COUNT]; /* As the master last told. */
    uint64_t job_hangs;
    uint64_t start_time; /* In seconds since 1970. */
    bool draining;
} tb_server_state_t;

/* One line. Its "models" and "channels" are objects, with each one's stats under its name.
 * Only the console gets the list of open turns, since that names conversations. */
void tb_stats_put_json(tb_buf_t *out, const tb_server_state_t *server_state, bool lists_turns);
void tb_stats_put_prometheus(tb_buf_t *out, const tb_server_state_t *server_state);
