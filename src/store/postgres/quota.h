/* Keeps a history in PostgreSQL within history.max_mib.
 *
 * The checkpoints keep the sum of the logs' sizes, so no append has to update a shared row. A
 * replica measures the history, and may then use a thousandth of the limit before it measures
 * again. So each further replica can pass the limit by that much, or by one batch of appends. */
#pragma once

#include "store/postgres/connection.h"
#include "store/postgres/worker.h"

extern const tb_pg_part_t tb_pg_quota_part;

/* Counts `cost`, unless it does not fit. `unstored` is how many bytes have been counted, and are
 * not in the database yet. */
bool tb_pg_quota_take(uint64_t cost, uint64_t unstored, tb_err_t *err);
