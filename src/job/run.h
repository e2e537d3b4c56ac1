/* The start of a Job's own process, of either type. */
#pragma once

#include "conf/conf.h"

/* Runs a Job to its end, and returns the exit status. `controller_fd` is a connected socket, which
 * it takes over, or -1 to use the configured address. */
typedef int tb_job_run_t(const tb_job_conf_t *conf, int controller_fd);

extern tb_job_run_t *const tb_job_runs[]; /* By tb_job_type_t; main.c lists them. */

int tb_job_run(const tb_job_conf_t *conf, tb_level_t log_level, int controller_fd);
/* In a child: takes its settings from the master, and runs the Job. */
int tb_job_child_main(void);
