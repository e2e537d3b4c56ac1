/* The trace worker. It runs only if tracing.otlp_url is set. See protocol.h. */
#pragma once

#include "process/worker.h"

extern const tb_worker_t tb_trace_worker;
