#include "store/postgres/inbox_table.h"

#include "store/inbox_changes.h"
#include "store/inbox_erasure.h"

/* ---- Reading ---- */

static void put_pair(tb_buf_t *changes, const PGresult *result, int row) {
    TB_JSON_IN_ARRAY (changes, NULL) {
        tb_json_add_string(changes, NULL, tb_pg_str(result, row, 0));
        tb_json_add_raw(changes, NULL, tb_pg_str(result, row, 1));
    }
}

bool tb_pg_inbox_read(tb_pg_t *pg, tb_buf_t *changes, tb_err_t *err) {
    static const tb_pg_statement_t statement = {
        .sql = "SELECT key, coalesce(summary, value) FROM inbox ORDER BY position"};
    PGresult *result = tb_pg_run(pg, &statement, NULL, err);
    if (!result)
        return false;
    TB_JSON_IN_ARRAY (changes, NULL)
        for (int row = 0; row < PQntuples(result); row++)
            put_pair(changes, result, row);
    PQclear(result);
    return true;
}

bool tb_pg_inbox_fetch(tb_pg_t *pg, tb_str_t key, tb_buf_t *value, tb_err_t *err) {
    static const tb_pg_statement_t statement = {.sql = "SELECT value FROM inbox WHERE key = $1"};
    tb_pg_params_t params = {0};
    tb_pg_add_text(&params, key);
    PGresult *result = tb_pg_run(pg, &statement, &params, err);
    if (!result)
        return false;
    tb_buf_add(value, PQntuples(result) > 0 ? tb_pg_str(result, 0, 0) : TB_STR("null"));
    PQclear(result);
    return true;
}

bool tb_pg_inbox_knows_chats(tb_pg_t *pg, bool *knows_any, tb_err_t *err) {
    static const tb_pg_statement_t statement = {
        .sql = "SELECT FROM inbox WHERE key NOT LIKE 'agent/%' LIMIT 1"};
    PGresult *result = tb_pg_run(pg, &statement, NULL, err);
    if (!result)
        return false;
    *knows_any = PQntuples(result) > 0;
    PQclear(result);
    return true;
}

bool tb_pg_inbox_export(tb_pg_t *pg, tb_buf_t *file, tb_err_t *err) {
    static const tb_pg_statement_t statement = {"SELECT key, value FROM inbox ORDER BY position",
                                                TB_PG_LONG_TIME_LIMIT};
    PGresult *result = tb_pg_run(pg, &statement, NULL, err);
    if (!result)
        return false;
    for (int row = 0; row < PQntuples(result); row++) {
        tb_buf_puts(file, TB_INBOX_LINE_START "[");
        put_pair(file, result, row);
        tb_buf_puts(file, "]" TB_INBOX_LINE_END);
    }
    PQclear(result);
    return true;
}

/* ---- Batches ---- */

tb_pg_inbox_batch_t tb_pg_inbox_batch_new(void) {
    return (tb_pg_inbox_batch_t){
        .keys.type = TB_PG_TEXT, .values.type = TB_PG_BYTES, .summaries.type = TB_PG_BYTES};
}

static void add_bytes_or_null(tb_pg_array_t *array, tb_str_t bytes) {
    if (bytes.len == 0 || tb_str_is(bytes, "null"))
        tb_pg_array_add_null(array);
    else
        tb_pg_array_add_bytes(array, bytes);
}

static void add_pairs(tb_pg_inbox_batch_t *batch, const tb_json_t *pairs) {
    TB_JSON_EACH_ITEM (pair, pairs) {
        tb_buf_t summary = {0};
        tb_inbox_summarize(&summary, pair->first->next->span);
        tb_pg_array_add_text(&batch->keys, pair->first->string);
        add_bytes_or_null(&batch->values, pair->first->next->span);
        add_bytes_or_null(&batch->summaries, tb_buf_str(&summary));
        tb_buf_free(&summary);
    }
}

bool tb_pg_inbox_batch_add(tb_pg_inbox_batch_t *batch, tb_str_t changes, tb_err_t *err) {
    tb_pool_t *pool = tb_pool_new();
    const tb_json_t *pairs = tb_json_read_stored(pool, changes, TB_INBOX_CHANGES_DEPTH, err);
    const bool is_valid = tb_inbox_changes_are_valid(pairs);
    if (is_valid)
        add_pairs(batch, pairs);
    tb_pool_free(pool);
    return is_valid || tb_fail(err, "what was to be stored in the inbox is malformed");
}

void tb_pg_inbox_batch_to_params(tb_pg_inbox_batch_t *batch, tb_pg_params_t *params) {
    tb_pg_add_array(params, &batch->keys);
    tb_pg_add_array(params, &batch->values);
    tb_pg_add_array(params, &batch->summaries);
}

void tb_pg_inbox_batch_free(tb_pg_inbox_batch_t *batch) {
    tb_pg_array_free(&batch->keys);
    tb_pg_array_free(&batch->values);
    tb_pg_array_free(&batch->summaries);
}

/* ---- Changes without the lock ---- */

static bool change(tb_pg_t *pg, tb_pg_inbox_batch_t *batch, tb_err_t *err) {
    static const tb_pg_statement_t statement = {"SELECT change_inbox($1, $2, $3)",
                                                TB_PG_LONG_TIME_LIMIT};
    tb_pg_params_t params = {0};
    tb_pg_inbox_batch_to_params(batch, &params);
    return batch->keys.count == 0 || tb_pg_do(pg, &statement, &params, err);
}

static bool add_line(tb_pg_inbox_batch_t *batch, tb_str_t line, size_t number, tb_buf_t *set_aside,
                     tb_err_t *err) {
    tb_pool_t *pool = tb_pool_new();
    const tb_json_t *root = tb_json_read_stored(pool, line, 1 + TB_INBOX_CHANGES_DEPTH, err);
    const tb_json_t *pairs = tb_json_get(root, "changes");
    bool ok = true;
    if (tb_json_get_count(root, "v") > TB_INBOX_VERSION)
        ok = tb_fail(err, "%s:%zu: written by a later version of tightbeam; use that version",
                     TB_INBOX_FILE, number);
    else if (tb_inbox_changes_are_valid(pairs))
        add_pairs(batch, pairs);
    else
        tb_buf_add(set_aside, line);
    tb_pool_free(pool);
    return ok;
}

bool tb_pg_inbox_import(tb_pg_t *pg, tb_str_t file, tb_buf_t *set_aside, tb_err_t *err) {
    tb_pg_inbox_batch_t batch = tb_pg_inbox_batch_new();
    bool ok = true;
    file = tb_str_skip_bom(file);
    for (size_t number = 1; ok && file.len > 0; number++) {
        const char *end = memchr(file.ptr, '\n', file.len);
        const tb_str_t line = {file.ptr, end ? (size_t)(end - file.ptr) + 1 : file.len};
        file = tb_str_skip(file, line.len);
        ok = tb_str_trim(line).len == 0 || add_line(&batch, line, number, set_aside, err);
    }
    ok = ok && change(pg, &batch, err);
    tb_pg_inbox_batch_free(&batch);
    return ok;
}

static bool plan_erasure(tb_pg_t *pg, const char *conversation, tb_buf_t *changes, tb_err_t *err) {
    tb_buf_t contents = {0};
    const bool ok = tb_pg_inbox_read(pg, &contents, err) &&
                    tb_inbox_erasure_plan(&(tb_inbox_erasure_t){.conversation = conversation},
                                          tb_buf_str(&contents), changes, err);
    tb_buf_free(&contents);
    return ok;
}

bool tb_pg_inbox_find_waiting(tb_pg_t *pg, const char *conversation, bool *has_any, tb_err_t *err) {
    tb_buf_t changes = {0};
    const bool ok = plan_erasure(pg, conversation, &changes, err);
    *has_any = changes.len > 0;
    tb_buf_free(&changes);
    return ok;
}

bool tb_pg_inbox_drop_waiting(tb_pg_t *pg, const char *conversation, tb_err_t *err) {
    tb_buf_t changes = {0};
    tb_pg_inbox_batch_t batch = tb_pg_inbox_batch_new();
    const bool ok =
        plan_erasure(pg, conversation, &changes, err) &&
        (changes.len == 0 ||
         (tb_pg_inbox_batch_add(&batch, tb_buf_str(&changes), err) && change(pg, &batch, err)));
    tb_pg_inbox_batch_free(&batch);
    tb_buf_free(&changes);
    return ok;
}
