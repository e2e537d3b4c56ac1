/* Jobs as children of the master. */
#pragma once

#include "job/launcher.h"

/* In the launcher worker. */
extern const tb_launcher_t tb_process_launcher;
void tb_process_on_jobs(void *unused, const tb_ipc_msg_t *msg);

/* Runs a Job to its end, and returns the exit status. `controller_fd` is a connected socket, which
 * it takes over, or -1 to use the configured address. */
typedef int tb_job_run_t(const tb_job_conf_t *conf, int controller_fd);

extern tb_job_run_t *const tb_job_runs[]; /* By tb_job_type_t; main.c lists them. */

int tb_job_run(const tb_job_conf_t *conf, tb_level_t log_level, int controller_fd);
/* In a child: takes its settings from the master, and runs the Job. */
int tb_process_job_main(void);
