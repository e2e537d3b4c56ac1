/* kubernetes.job_pod_file: what the operator adds to the pod of every Job. */
#pragma once

#include "conf/conf.h"

/* Reads and checks the file, if one is set, into `job_pod`. */
bool tb_job_pod_read(tb_kubernetes_conf_t *kubernetes, tb_err_t *err);
