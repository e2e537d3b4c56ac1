/* The query worker. query.h has the overview. */
#pragma once

#include "process/worker.h"

extern const tb_worker_t tb_query_worker;
