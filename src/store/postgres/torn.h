/* The database tears no line. But an import keeps a log's exact bytes, and so can bring a tail that
 * a crash has torn (store/torn.h). The first read moves it aside, as it does with files. */
#pragma once

#include "store/postgres/log_walk.h"

/* Looks at the rest of the log, from the walk's next line on. Sets `was_torn` if that has been
 * moved aside, so that the walk has to read on afresh. */
bool tb_pg_torn_set_aside(const tb_pg_walk_t *walk, bool *was_torn, tb_err_t *err);
