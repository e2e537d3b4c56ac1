/* The server worker: joins the turn engine to its front ends, the log worker and the launcher. It
 * parses what agents send, so it holds no API key, writes no file and starts no process. */
#pragma once

#include "process/worker.h"

extern const tb_worker_t tb_server_worker;
