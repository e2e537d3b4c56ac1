/* All that differs between the life cycles of an LLM Job and a Channel Job. */
#pragma once

#include "conf/conf.h"

typedef struct {
    /* Each subject has a Job at all times, so any exit counts as a failure. Otherwise a Job is
     * started on demand, and may exit when it is idle. */
    bool is_permanent;
    tb_ms_t start_limit; /* How long a Job has to call. */
    /* The bounds of the backoff after a failure. Both are 0 if there is no backoff. */
    tb_ms_t first_delay, longest_delay;
} tb_job_rules_t;

tb_job_rules_t tb_job_rules(const tb_conf_t *conf, tb_job_type_t type);
