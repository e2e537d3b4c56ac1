/* The watch worker turns the namespace's resources into the catalog, and sends it to the master. */
#pragma once

#include "process/worker.h"

extern const tb_worker_t tb_watch_worker;
