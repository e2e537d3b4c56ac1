/* The Channel Job: the only reader of a bot's token. It carries people's messages from their
 * platform to the controller, and the replies back. */
#pragma once

#include "job/run.h"

tb_job_run_t tb_channel_job_run;
