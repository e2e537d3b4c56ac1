/* The log worker's part that takes the server's requests about logs and holds (store/protocol.h).
 *
 * Requests wait until all that have arrived have been read. Then each kind is one statement: first
 * the holds that are given back, then the appends (log_appends.h), then the reads (log_reads.h). */
#pragma once

#include "store/postgres/worker.h"

extern const tb_pg_part_t tb_pg_logs_part;
