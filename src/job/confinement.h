/* A Job's confinement, which is the same for both types. */
#pragma once

#include "conf/conf.h"

/* Each type of Job calls this first. `names` are the files of its credential directory. Logs the
 * cause if it fails. */
bool tb_job_confine(const tb_job_conf_t *conf, const char *const *names, int controller_fd);
/* True once the Job has to make way for a new one: see process/confinement.h. It should then exit
 * with TB_EXIT_OUTDATED. */
bool tb_job_is_outdated(void);
