/* The log worker's side of spending, models' tokens and places (store/place.h).
 *
 * All that the server has sent of those waits in one batch, which one statement stores. The
 * database checks each reservation and each place in that statement, so it has the last word on
 * every limit. A batch that fails stays, and goes again with what has come since. */
#pragma once

#include "store/postgres/worker.h"

extern const tb_pg_part_t tb_pg_limits_part;

/* Stores the batch now, if there is one. An append calls this first, so that no answer is
 * acknowledged before its cost is stored. */
void tb_pg_limits_flush(void);
