/* What the environment, and the files that a setting names, add to the configuration of a Job or of
 * a controller in Kubernetes. Errors give the cause and remedy, without the place. */
#pragma once

#include "conf/conf.h"

bool tb_conf_read_job_id(const char *path, char id[TB_JOB_ID_SIZE], tb_err_t *err);
bool tb_conf_complete_job(tb_job_conf_t *job, tb_err_t *err);
bool tb_conf_complete_kubernetes(tb_conf_t *conf, tb_err_t *err);
