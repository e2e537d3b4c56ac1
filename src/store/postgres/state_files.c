#include "store/postgres/state_files.h"

#include "core/log.h"
#include "history/files.h"
#include "store/importer.h"
#include "store/postgres/inbox_table.h"
#include "store/postgres/limit_files.h"

typedef struct {
    const char *name;
    bool (*put)(tb_pg_t *pg, tb_buf_t *out, tb_err_t *err); /* Makes its text of the tables. */
    /* Gives a row if a replica may have added to the tables since the import began. Its parameter
     * is the number of clients that the import has paused. */
    tb_pg_statement_t has_more;
} state_file_t;

static const state_file_t spending = {
    TB_SPENDING_FILE,
    tb_pg_export_spending,
    {.sql = "SELECT FROM spending WHERE writer <> 0 UNION ALL SELECT FROM reservations LIMIT 1"}};
static const state_file_t budgets = {TB_BUDGETS_FILE,
                                     tb_pg_export_budgets,
                                     {.sql = "SELECT FROM model_tokens WHERE writer <> 0 LIMIT 1"}};
static const state_file_t pauses = {
    TB_PAUSES_FILE, tb_pg_export_pauses, {.sql = "SELECT FROM paused_clients OFFSET $1"}};
static const state_file_t inbox = {
    TB_INBOX_FILE,
    tb_pg_inbox_export,
    {.sql = "SELECT FROM inbox_lock WHERE written > 0 AND session_is_alive(holder)"}};

typedef struct {
    bool is_empty;
    tb_hash_t hash;
} state_t;

static bool read_state(tb_pg_t *pg, const state_file_t *file, state_t *state, tb_err_t *err) {
    tb_buf_t text = {0};
    const bool ok = file->put(pg, &text, err);
    *state = (state_t){text.len == 0, tb_sha256(tb_buf_str(&text))};
    tb_buf_free(&text);
    return ok;
}

/* ---- Importing ---- */

typedef struct {
    tb_str_t bytes;
    tb_str_t origin;     /* Only of spending. */
    size_t paused_count; /* Only of the pauses. */
} imported_t;

/* Keeps the file as it came, if the tables hold nothing else. */
static bool keep(tb_pg_t *pg, const state_file_t *file, const state_t *before,
                 const imported_t *imported, tb_err_t *err) {
    static const tb_pg_statement_t statement = {
        "INSERT INTO imported_state_files VALUES ($1, $2, $3, $4)"
        " ON CONFLICT (name) DO UPDATE SET bytes = $2, origin = $3, state_hash = $4",
        TB_PG_LONG_TIME_LIMIT};
    if (!before->is_empty || imported->bytes.len == 0)
        return true;
    state_t after;
    tb_pg_params_t count = {0}, params = {0};
    tb_pg_add_int(&count, (int64_t)imported->paused_count);
    PGresult *more =
        read_state(pg, file, &after, err) ? tb_pg_run(pg, &file->has_more, &count, err) : NULL;
    if (!more)
        return false;
    const bool has_more = PQntuples(more) > 0;
    PQclear(more);
    tb_pg_add_text(&params, tb_str(file->name));
    tb_pg_add_bytes(&params, imported->bytes);
    tb_pg_add_bytes(&params, imported->origin);
    tb_pg_add_text(&params, tb_str(after.hash.hex));
    return has_more || tb_pg_do(pg, &statement, &params, err);
}

bool tb_pg_state_import_spending(tb_pg_t *pg, tb_str_t body, tb_buf_t *answer, tb_err_t *err) {
    tb_import_ids_t ids;
    memcpy(&ids, body.ptr, sizeof ids);
    const tb_str_t bytes = tb_str_skip(body, sizeof ids);
    tb_buf_t origin = {0};
    tb_import_put_origin(&origin, bytes, ids.theirs);
    state_t before;
    const bool ok =
        read_state(pg, &spending, &before, err) && tb_pg_import_spending(pg, body, answer, err) &&
        keep(pg, &spending, &before, &(imported_t){bytes, .origin = tb_buf_str(&origin)}, err);
    tb_buf_free(&origin);
    return ok;
}

bool tb_pg_state_import_budgets(tb_pg_t *pg, tb_str_t body, tb_err_t *err) {
    state_t before;
    return read_state(pg, &budgets, &before, err) && tb_pg_import_budgets(pg, body, err) &&
           keep(pg, &budgets, &before, &(imported_t){.bytes = body}, err);
}

bool tb_pg_state_import_pauses(tb_pg_t *pg, tb_str_t body, tb_buf_t *answer, tb_err_t *err) {
    state_t before;
    if (!read_state(pg, &pauses, &before, err) || !tb_pg_import_pauses(pg, body, answer, err))
        return false;
    imported_t imported = {.bytes = body};
    for (tb_str_t rest = tb_buf_str(answer), name; tb_str_next_line(&rest, &name);)
        imported.paused_count++;
    return keep(pg, &pauses, &before, &imported, err);
}

/* They join the lines that the origin had set aside, which the import has brought already. */
static bool keep_damaged_lines(tb_pg_t *pg, tb_buf_t *lines, tb_err_t *err) {
    static const tb_pg_statement_t statement = {"SELECT append_to_file($1, $2)",
                                                TB_PG_LONG_TIME_LIMIT};
    if (lines->len == 0)
        return true;
    tb_log(TB_WARN, "the archive's " TB_INBOX_FILE " has torn or damaged lines; they have been "
                    "moved to " TB_INBOX_FILE ".damaged, which an export has");
    tb_pg_params_t params = {0};
    tb_pg_add_text(&params, TB_STR(TB_INBOX_FILE TB_DAMAGED_SUFFIX));
    tb_pg_add_bytes(&params, tb_buf_str(lines));
    return tb_pg_do(pg, &statement, &params, err);
}

bool tb_pg_state_import_inbox(tb_pg_t *pg, tb_str_t file, bool *is_taken, tb_err_t *err) {
    state_t before;
    tb_buf_t damaged = {0};
    const bool ok = tb_pg_inbox_knows_chats(pg, is_taken, err) &&
                    (*is_taken || (read_state(pg, &inbox, &before, err) &&
                                   tb_pg_inbox_import(pg, file, &damaged, err) &&
                                   keep_damaged_lines(pg, &damaged, err) &&
                                   keep(pg, &inbox, &before, &(imported_t){.bytes = file}, err)));
    tb_buf_free(&damaged);
    return ok;
}

/* ---- Exporting ---- */

typedef enum { BYTES, ORIGIN } column_t;

static bool export(tb_pg_t *pg, const state_file_t *file, column_t column, tb_buf_t *out,
                   tb_err_t *err) {
    static const tb_pg_statement_t statement = {
        "SELECT bytes, origin FROM imported_state_files WHERE name = $1 AND state_hash = $2",
        TB_PG_LONG_TIME_LIMIT};
    const size_t start = out->len;
    if (!file->put(pg, out, err))
        return false;
    const tb_hash_t hash = tb_sha256(tb_str_skip(tb_buf_str(out), start));
    tb_pg_params_t params = {0};
    tb_pg_add_text(&params, tb_str(file->name));
    tb_pg_add_text(&params, tb_str(hash.hex));
    PGresult *kept = tb_pg_run(pg, &statement, &params, err);
    if (!kept)
        return false;
    if (column == ORIGIN || PQntuples(kept) > 0)
        out->len = start;
    if (PQntuples(kept) > 0)
        tb_buf_add(out, tb_pg_str(kept, 0, (int)column));
    PQclear(kept);
    return true;
}

bool tb_pg_state_export_spending(tb_pg_t *pg, tb_buf_t *out, tb_err_t *err) {
    return export(pg, &spending, BYTES, out, err);
}

bool tb_pg_state_export_spending_origin(tb_pg_t *pg, tb_buf_t *out, tb_err_t *err) {
    return export(pg, &spending, ORIGIN, out, err);
}

bool tb_pg_state_export_budgets(tb_pg_t *pg, tb_buf_t *out, tb_err_t *err) {
    return export(pg, &budgets, BYTES, out, err);
}

bool tb_pg_state_export_pauses(tb_pg_t *pg, tb_buf_t *out, tb_err_t *err) {
    return export(pg, &pauses, BYTES, out, err);
}

bool tb_pg_state_export_inbox(tb_pg_t *pg, tb_buf_t *out, tb_err_t *err) {
    return export(pg, &inbox, BYTES, out, err);
}
