/* The log worker's part that takes SERVING (store/protocol.h). */
#pragma once

#include "store/postgres/worker.h"

extern const tb_pg_part_t tb_pg_serving_part;
