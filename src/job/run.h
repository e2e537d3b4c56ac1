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

/* Each type of Job calls this first. `names` are the files of its credential directory. Logs the
 * cause if it fails. */
bool tb_job_confine(const tb_job_conf_t *conf, const char *const *names, int controller_fd);
/* True once the Job has to make way for a new one: see process/confinement.h. It should then exit
 * with TB_EXIT_OUTDATED. */
bool tb_job_is_outdated(void);
