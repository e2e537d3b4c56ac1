/* The launcher whose Jobs are children of the master. */
#pragma once

#include "job/launcher.h"

extern const tb_launcher_t tb_process_launcher;
void tb_process_on_jobs(void *unused, const tb_ipc_msg_t *msg);
