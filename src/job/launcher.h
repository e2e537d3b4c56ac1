/* The launcher worker makes the Jobs that exist match those that the server wants. It compares the
 * two whole lists each time, so a missed message or a restart heals itself. */
#pragma once

#include "process/worker.h"

/* A way to run Jobs. `start` and `stop` may be repeated for one Job, and then do nothing. Neither
 * may call tb_launcher_observed before it returns. */
typedef struct {
    bool (*open)(const tb_conf_t *conf, tb_err_t *err); /* Optional. */
    void (*start)(const tb_conf_t *conf, const tb_job_ref_t *job);
    void (*stop)(const tb_job_ref_t *job); /* Also forgets a Job that has ended. */
    /* These two are optional. The first gets the body of each TB_IPC_LIVE_REPLICAS. The second runs
     * when the worker is to exit, and must stop the loop sooner or later. */
    void (*see_replicas)(tb_str_t live);
    void (*drain)(void);
} tb_launcher_t;

/* By tb_launcher_kind_t; main.c lists them. */
extern const tb_launcher_t *const tb_launchers[];

/* A launcher reports here, at its start and after each change: a tb_job_state_t for each Job that
 * it has not been told to stop. */
void tb_launcher_observed(tb_str_t states);

extern const tb_worker_t tb_launcher_worker;
