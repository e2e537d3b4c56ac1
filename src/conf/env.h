/* Completes the configuration of a sidecar, a Job or a controller in Kubernetes, from environment
 * variables and from the files that settings name. An error has the cause and the remedy; the
 * caller adds the configuration file and the line. */
#pragma once

#include "conf/conf.h"

bool tb_conf_read_job_id(const char *path, char id[TB_JOB_ID_SIZE], tb_err_t *err);
/* Leaves `format` as it is unless TIGHTBEAM_LOG_FORMAT is set. */
bool tb_conf_override_log_format(tb_log_format_t *format, tb_err_t *err);
bool tb_conf_complete_sidecar(tb_conf_t *conf, tb_err_t *err);
bool tb_conf_complete_job(tb_job_conf_t *job, tb_err_t *err);
bool tb_conf_complete_kubernetes(tb_conf_t *conf, tb_err_t *err);
/* Reads `ca_file`, if that is set, into `ca_pem`. A failure leaves `ca_pem` as it was. */
bool tb_conf_read_ca(tb_kubernetes_conf_t *kubernetes, tb_err_t *err);
