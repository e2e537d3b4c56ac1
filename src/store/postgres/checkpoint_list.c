#include "store/postgres/checkpoint_list.h"

#include "core/log.h"

#include <inttypes.h>

static tb_chain_t newest; /* That this process has stored. */

void tb_pg_checkpoints_remember(const tb_chain_t *chain) {
    newest = *chain;
}

/* If checkpoints have gone, the chain goes on from the newest one that was written. The gap then
 * stays for "tightbeam verify" to find. */
static void keep_gap(tb_pg_checkpoint_head_t *head) {
    if (newest.seq <= head->chain.seq)
        return;
    tb_log(TB_WARN,
           "the database no longer has checkpoint %" PRIu64
           ", so it has lost commits or was restored; run \"tightbeam verify\"",
           newest.seq);
    head->chain = newest;
    head->has_gap = true;
}

PGresult *tb_pg_checkpoint_head_read(tb_pg_t *pg, tb_pg_array_t *names, tb_pg_array_t *ids,
                                     tb_pg_checkpoint_head_t *head, tb_err_t *err) {
    static const tb_pg_statement_t statement = {.sql =
                                                    "SELECT * FROM read_checkpoint_head($1, $2)"};
    tb_pg_params_t params = {0};
    tb_pg_add_array(&params, names);
    tb_pg_add_array(&params, ids);
    PGresult *result = tb_pg_run(pg, &statement, &params, err);
    if (!result)
        return NULL;
    if (PQntuples(result) == 0) {
        PQclear(result);
        tb_err_set(err, "the table checkpoint_head has lost its row; restore the database");
        return NULL;
    }
    const bool is_stopped = tb_str_is(tb_pg_str(result, 0, 2), "stopped");
    *head = (tb_pg_checkpoint_head_t){.chain.seq = (uint64_t)tb_pg_int(result, 0, 0),
                                      .state = is_stopped ? TB_CHECKPOINT_STOPPED
                                                          : TB_CHECKPOINT_RUNNING,
                                      .is_signed = tb_pg_bool(result, 0, 3)};
    tb_str_copy(head->chain.hash.hex, sizeof head->chain.hash.hex, tb_pg_str(result, 0, 1));
    keep_gap(head);
    return result;
}

tb_pg_entry_t tb_pg_entry(const PGresult *result, int row, int column) {
    tb_pg_entry_t entry = {.number = (uint64_t)tb_pg_int(result, row, column),
                           .tip.bytes = (uint64_t)tb_pg_int(result, row, column + 1),
                           .tip.lines = (uint64_t)tb_pg_int(result, row, column + 2)};
    tb_str_copy(entry.tip.hash.hex, sizeof entry.tip.hash.hex, tb_pg_str(result, row, column + 3));
    tb_str_copy(entry.tip.unchained_hash.hex, sizeof entry.tip.unchained_hash.hex,
                tb_pg_str(result, row, column + 4));
    return entry;
}

void tb_pg_checkpoints_encode(tb_pg_array_t *lines, tb_chain_t *chain, tb_checkpoint_state_t state,
                              const tb_checkpoint_entry_t *entries, size_t count,
                              const tb_signing_key_t *key) {
    tb_buf_t line = {0};
    for (;; entries += TB_CHECKPOINT_ENTRIES_MAX, count -= TB_CHECKPOINT_ENTRIES_MAX) {
        const bool is_last = count <= TB_CHECKPOINT_ENTRIES_MAX;
        line.len = 0;
        tb_checkpoint_encode(&line, chain, tb_clock_utc(), state, entries,
                             is_last ? count : TB_CHECKPOINT_ENTRIES_MAX, key);
        tb_pg_array_add_bytes(lines, tb_buf_str(&line));
        if (is_last)
            break;
    }
    tb_buf_free(&line);
}

static void compare_key(tb_str_t line, const tb_signing_key_t *key) {
    tb_pool_t *pool = tb_pool_new();
    tb_checkpoint_t checkpoint;
    const bool is_signed =
        tb_checkpoint_decode(pool, tb_str_trim(line), &checkpoint, &(tb_err_t){0}) &&
        checkpoint.key_id.len > 0;
    if (is_signed && !key)
        tb_log(TB_WARN, "the database's checkpoints are signed, and this replica has no "
                        "history.signing_key_file; give it the other replicas' key, since "
                        "\"tightbeam verify --key\" fails for good after an unsigned checkpoint");
    else if (is_signed && !tb_str_is(checkpoint.key_id, tb_signing_key_id(key)))
        tb_log(TB_WARN, "the database's newest checkpoint was signed with another key than "
                        "history.signing_key_file; unless you are changing the key, give all "
                        "replicas the same one");
    tb_pool_free(pool);
}

bool tb_pg_checkpoints_compare_key(tb_pg_t *pg, const tb_signing_key_t *key) {
    static const tb_pg_statement_t statement = {
        .sql = "SELECT bytes FROM checkpoints ORDER BY number DESC LIMIT 1"};
    PGresult *result = tb_pg_run(pg, &statement, NULL, &(tb_err_t){0});
    if (!result)
        return false;
    if (PQntuples(result) > 0)
        compare_key(tb_pg_str(result, 0, 0), key);
    PQclear(result);
    return true;
}

bool tb_pg_checkpoints_fail_busy(tb_err_t *err) {
    return tb_fail(err, "other replicas wrote a checkpoint first, %d times in a row; try again",
                   TB_PG_CHECKPOINT_TRIES);
}

static bool read_head(tb_pg_t *pg, tb_pg_checkpoint_head_t *head, tb_err_t *err) {
    tb_pg_array_t names = {.type = TB_PG_TEXT}, ids = {.type = TB_PG_INT};
    PGresult *result = tb_pg_checkpoint_head_read(pg, &names, &ids, head, err);
    const bool ok = result != NULL;
    PQclear(result);
    tb_pg_array_free(&names);
    tb_pg_array_free(&ids);
    return ok;
}

PGresult *tb_pg_checkpoints_record(tb_pg_t *pg, const tb_signing_key_t *key,
                                   const tb_checkpoint_entry_t *entries, size_t count,
                                   const tb_pg_statement_t *statement, tb_pg_params_t *params,
                                   tb_err_t *err) {
    for (int tries = 0; tries < TB_PG_CHECKPOINT_TRIES; tries++) {
        tb_pg_checkpoint_head_t head;
        if (!read_head(pg, &head, err))
            return NULL;
        tb_pg_array_t lines = {.type = TB_PG_BYTES};
        if (count > 0)
            tb_pg_checkpoints_encode(&lines, &head.chain, head.state, entries, count, key);
        tb_pg_add_array(params, &lines);
        PGresult *result = tb_pg_run(pg, statement, params, err);
        params->count--;
        tb_pg_array_free(&lines);
        if (!result || (PQntuples(result) > 0 && !PQgetisnull(result, 0, 0)))
            return result;
        PQclear(result);
    }
    tb_pg_checkpoints_fail_busy(err);
    return NULL;
}
