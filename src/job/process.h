/* Jobs as children of the master. */
#pragma once

#include "job/launcher.h"

/* In the launcher worker. */
extern const tb_launcher_t tb_process_launcher;
void tb_process_on_jobs(void *unused, const tb_ipc_msg_t *msg);

/* In the child: takes its settings from the master, and runs the Job. Returns the exit status. */
int tb_process_job_main(void);
