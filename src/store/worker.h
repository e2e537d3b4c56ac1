/* The log worker: the only process that opens a conversation's files. */
#pragma once

#include "process/worker.h"

extern const tb_worker_t tb_log_worker;
