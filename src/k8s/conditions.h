/* Words the Ready condition of a model or a channel. The server reports only a number for each
 * (tb_job_health_t), so nothing that a Job, a provider or a platform has said can reach a status.
 */
#pragma once

#include "k8s/status.h"

/* Takes the server's latest list of tb_health_report_t. False if it is malformed. */
bool tb_conditions_take_reports(tb_str_t reports);
/* For a resource that can be used. False if the condition that it shows is to stay. */
bool tb_condition_of_job(tb_job_type_t type, const char *name, const tb_launch_t *launch,
                         const tb_shown_status_t *shown, tb_condition_t *condition);
