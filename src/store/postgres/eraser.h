/* Erases conversations from a database. One statement takes a conversation's logs out of the
 * history, deletes what else there is of it, and records that in a checkpoint. The logs' lines are
 * deleted afterwards (detached_logs.h).
 *
 * For the operator's command, all replicas first stop the conversation's work (erasures.h). A
 * replica that has no session is not waited for. If it comes back, its appends are refused, since
 * they name a log that is gone. */
#pragma once

#include "history/erasure.h"
#include "store/postgres/command.h"

/* "tightbeam erase". It returns once no row has any of the conversation's text. */
bool tb_pg_erase(const tb_pg_command_t *command, const char *conversation, tb_err_t *err);

/* The statement alone, for retention. `versions` has the log_version of each conversation. Nothing
 * is erased, and `is_done` is false, if any of them has changed or is held by a turn. */
bool tb_pg_erase_rows(tb_pg_t *pg, const tb_signing_key_t *key, const tb_erasure_target_t *targets,
                      size_t count, tb_pg_array_t *versions, bool *is_done, tb_err_t *err);
