/* The log worker's side of spending, models' tokens and places (store/place.h).
 *
 * All that the server has sent of those waits in one batch, which one statement stores. The
 * database checks each reservation and each place in that statement, so it has the last word on
 * every limit. A batch that fails stays, and goes again with what has come since. */
#pragma once

#include "store/postgres/connection.h"
#include "store/postgres/worker.h"

extern const tb_pg_part_t tb_pg_limits_part;

/* Runs an append's statement on the session, as tb_pg_run does, and stores the batch with it. So no
 * answer is acknowledged before its cost is stored, and that cost takes no statement of its own.
 * One more parameter is added, which the statement must pass to store_limits(). It must return
 * that function's result as the last column of its first row. */
PGresult *tb_pg_limits_run_with(const tb_pg_statement_t *statement, tb_pg_params_t *params,
                                tb_err_t *err);
