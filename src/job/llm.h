/* The LLM Job: takes turns from the controller and runs them against the provider. */
#pragma once

#include "conf/conf.h"

/* Runs the event loop until the Job is idle, refused or told to stop (SIGTERM and SIGINT let its
 * turns end first). `controller_fd` is a socket to the controller, or -1 to connect to
 * `conf->controller`. Returns the exit status. */
int tb_llm_job_run(const tb_job_conf_t *conf, int controller_fd);
