/* history.retention_days for a database. It works as store/retention.h does, at each replica. A
 * replica's server knows only its own turns, so the database is asked about the others: a
 * conversation stays if a turn holds it, if it has grown, or if the inbox has anything of it.
 *
 * The time is the database's. Nothing tells how long its machine has been up, so the replicas note
 * that time every ten minutes, and an hour or more between two notes is a gap (retention_clock.h).
 *
 * The same timer deletes the detached logs that nobody owns (detached_logs.h). */
#pragma once

#include "store/postgres/worker.h"

extern const tb_pg_part_t tb_pg_retention_part;
