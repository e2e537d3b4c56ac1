#include "store/postgres/state_files.h"

#include "store/importer.h"
#include "store/postgres/inbox_table.h"
#include "store/postgres/limit_files.h"

typedef struct {
    const char *name;
    bool (*export)(tb_pg_t *pg, tb_buf_t *out, tb_err_t *err);
} state_file_t;

enum { SPENDING, BUDGETS, PAUSES, INBOX };

static const state_file_t state_files[] = {
    [SPENDING] = {TB_SPENDING_FILE, tb_pg_export_spending},
    [BUDGETS] = {TB_BUDGETS_FILE, tb_pg_export_budgets},
    [PAUSES] = {TB_PAUSES_FILE, tb_pg_export_pauses},
    [INBOX] = {TB_INBOX_FILE, tb_pg_inbox_export},
};

/* ---- The files as they came ---- */

static bool keep(tb_pg_t *pg, const char *name, tb_str_t bytes, tb_str_t state, tb_err_t *err) {
    static const tb_pg_statement_t statement = {
        "INSERT INTO imported_state_files VALUES ($1, $2, $3)"
        " ON CONFLICT (name) DO UPDATE SET bytes = $2, state_hash = $3",
        TB_PG_LONG_TIME_LIMIT};
    const tb_hash_t hash = tb_sha256(state);
    tb_pg_params_t params = {0};
    tb_pg_add_text(&params, tb_str(name));
    tb_pg_add_bytes(&params, bytes);
    tb_pg_add_text(&params, tb_str(hash.hex));
    return tb_pg_do(pg, &statement, &params, err);
}

/* Gives no row unless the file was kept with this state. */
static PGresult *find_kept(tb_pg_t *pg, const char *name, tb_str_t state, tb_err_t *err) {
    static const tb_pg_statement_t statement = {
        "SELECT bytes FROM imported_state_files WHERE name = $1 AND state_hash = $2",
        TB_PG_LONG_TIME_LIMIT};
    const tb_hash_t hash = tb_sha256(state);
    tb_pg_params_t params = {0};
    tb_pg_add_text(&params, tb_str(name));
    tb_pg_add_text(&params, tb_str(hash.hex));
    return tb_pg_run(pg, &statement, &params, err);
}

/* ---- Importing ---- */

/* What shows whether the tables have taken anything but this import. */
typedef struct {
    tb_pg_t *pg;
    const state_file_t *file;
    bool was_empty;
    int64_t last_writer_revisions;
} keeper_t;

static bool look_before(keeper_t *keeper, tb_err_t *err) {
    tb_buf_t state = {0};
    const bool ok = keeper->file->export(keeper->pg, &state, err);
    keeper->was_empty = state.len == 0;
    tb_buf_free(&state);
    return ok;
}

/* While a replica runs, the tables may have got more than the file has. */
static bool has_replicas(tb_pg_t *pg, bool *has_any, tb_err_t *err) {
    static const tb_pg_statement_t statement = {
        .sql = "SELECT FROM sessions WHERE session_is_alive(id)"};
    PGresult *result = tb_pg_run(pg, &statement, NULL, err);
    const bool ok = result != NULL;
    *has_any = PQntuples(result) > 0;
    PQclear(result);
    return ok;
}
