/* The one list of checkpoints that all replicas add to. A checkpoint is signed outside the
 * database, and follows the one before it. So its writer reads the newest, makes the next, and
 * starts again if another writer has come first. */
#pragma once

#include "history/checkpoint.h"
#include "store/postgres/connection.h"

#define TB_PG_CHECKPOINT_TRIES 64

/* Runs a statement that changes logs, and records `entries` in the same commit. For an import, an
 * erasure or a repair, in a log worker or a command. `key` may be NULL.
 *
 * The statement gets one more parameter after `params`: the checkpoints, as a bytea[]. It must
 * call a function of this form. The first value of its result is NULL only as shown:
 *
 *     IF NOT lock_checkpoints(new_lines) THEN RETURN NULL; END IF;
 *     ... lock the rows of `logs` in the order of their names, and change them, or refuse ...
 *     PERFORM add_checkpoints(new_lines);
 *
 * Returns the statement's result, or NULL on failure. It is not sent again after a lost connection.
 */
PGresult *tb_pg_checkpoints_record(tb_pg_t *pg, const tb_signing_key_t *key,
                                   const tb_checkpoint_entry_t *entries, size_t count,
                                   const tb_pg_statement_t *statement, tb_pg_params_t *params,
                                   tb_err_t *err);

/* ---- For the log worker's own checkpoints ---- */

typedef struct {
    tb_chain_t chain;
    tb_checkpoint_state_t state;
    bool is_signed;
    bool has_gap; /* `chain` is that of a checkpoint that the database has lost. */
} tb_pg_checkpoint_head_t;

/* A log's newest entry. All 0 if it has none. */
typedef struct {
    uint64_t number; /* Of the last line that it covers. Blank lines count. */
    tb_log_tip_t tip;
} tb_pg_entry_t;

/* The columns of the result below. */
enum { TB_PG_HEAD_IS_CURRENT = 4, TB_PG_HEAD_ENTRY };

/* Reads the newest checkpoint. The result has a row for each log in `names` and `ids`. */
PGresult *tb_pg_checkpoint_head_read(tb_pg_t *pg, tb_pg_array_t *names, tb_pg_array_t *ids,
                                     tb_pg_checkpoint_head_t *head, tb_err_t *err);
/* Reads the five columns of an entry, from `column` on. */
tb_pg_entry_t tb_pg_entry(const PGresult *result, int row, int column);
/* Adds to `lines` the checkpoints that follow `chain`, at least one, and advances `chain`. */
void tb_pg_checkpoints_encode(tb_pg_array_t *lines, tb_chain_t *chain, tb_checkpoint_state_t state,
                              const tb_checkpoint_entry_t *entries, size_t count,
                              const tb_signing_key_t *key);
/* The checkpoint has been stored. If the database ever lacks it, the next one leaves a gap. */
void tb_pg_checkpoints_remember(const tb_chain_t *chain);
/* Logs a warning if the newest checkpoint is signed, and not with `key`, which may be NULL. Returns
 * false if it could not be read. */
bool tb_pg_checkpoints_compare_key(tb_pg_t *pg, const tb_signing_key_t *key);
bool tb_pg_checkpoints_fail_busy(tb_err_t *err); /* After TB_PG_CHECKPOINT_TRIES. */
