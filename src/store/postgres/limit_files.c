#include "store/postgres/limit_files.h"

#include "store/importer.h"
#include "json/json.h"

#include <stdlib.h>

/* ---- Spending ---- */

#define CAPPED_SUM(column) ", least(coalesce(sum(" column "), 0), 18446744073709551615)::text"

/* The amounts are in the order of tb_spending_t. */
static const tb_pg_statement_t spending_rows = {
    .sql = "SELECT day, client, model, origin::text, is_open" CAPPED_SUM("attempts") CAPPED_SUM(
        "unpriced_attempts") CAPPED_SUM("input_tokens") CAPPED_SUM("output_tokens")
        CAPPED_SUM("cached_input_tokens") CAPPED_SUM("cache_write_input_tokens")
            CAPPED_SUM("estimated_tokens") CAPPED_SUM("cost_nano_usd") CAPPED_SUM(
                "estimated_nano_usd") " FROM (SELECT *, false AS is_open FROM spending UNION ALL"
                                      " SELECT (jsonb_populate_record(NULL::spending, change || "
                                      "'{\"origin\": 0}')).*,"
                                      " writer IN (SELECT id FROM live_writers) FROM reservations) "
                                      "AS items "
                                      "GROUP BY 1, 2, 3, 4, 5 ORDER BY 1, 2, 3, 4",
    .time_limit = TB_PG_LONG_TIME_LIMIT};

enum { DAY, CLIENT, MODEL, ORIGIN, IS_OPEN, FIRST_AMOUNT };

static uint64_t number_at(const PGresult *result, int row, int column) {
    return strtoull(tb_pg_str(result, row, column).ptr, NULL, 10);
}

static tb_spending_t amounts_at(const PGresult *result, int row) {
    uint64_t amounts[sizeof(tb_spending_t) / sizeof(uint64_t)];
    for (size_t i = 0; i < TB_COUNT(amounts); i++)
        amounts[i] = number_at(result, row, FIRST_AMOUNT + (int)i);
    tb_spending_t spending;
    memcpy(&spending, amounts, sizeof spending);
    return spending;
}

tb_spending_table_t *tb_pg_read_spending(tb_pg_t *pg, tb_err_t *err) {
    PGresult *result = tb_pg_run(pg, &spending_rows, NULL, err);
    if (!result)
        return NULL;
    tb_spending_table_t *table = tb_spending_table_new();
    for (int row = 0; row < PQntuples(result); row++)
        tb_spending_table_add(
            table, &(tb_spending_row_t){.day = tb_pg_int(result, row, DAY),
                                        .client = tb_pg_str(result, row, CLIENT).ptr,
                                        .model = tb_pg_str(result, row, MODEL).ptr,
                                        .spending = amounts_at(result, row),
                                        .is_reservation = tb_pg_bool(result, row, IS_OPEN),
                                        .origin = number_at(result, row, ORIGIN)});
    PQclear(result);
    return table;
}

bool tb_pg_export_spending(tb_pg_t *pg, tb_buf_t *out, tb_err_t *err) {
    tb_spending_table_t *table = tb_pg_read_spending(pg, err);
    if (!table)
        return false;
    tb_spending_table_merge_old_days(table, TB_SPENDING_SUMS_MAX);
    if (!tb_spending_table_is_empty(table))
        tb_spending_table_put(out, table);
    tb_spending_table_free(table);
    return true;
}

typedef struct {
    tb_buf_t json;
    size_t count;
} increases_t;

static void put_increase(void *ctx, const tb_spending_row_t *row) {
    increases_t *increases = ctx;
    increases->count++;
    TB_JSON_IN_OBJECT (&increases->json, NULL) {
        tb_json_add_int(&increases->json, "day", row->day);
        tb_json_add_cstring(&increases->json, "client", row->client);
        tb_json_add_cstring(&increases->json, "model", row->model);
        tb_json_add_uint(&increases->json, "origin", row->origin);
        tb_spending_put_amounts(&increases->json, row->spending);
    }
}

static bool read_revision(tb_pg_t *pg, int64_t *revision, tb_err_t *err) {
    static const tb_pg_statement_t statement = {.sql = "SELECT revision FROM writers WHERE id = 0"};
    PGresult *result = tb_pg_run(pg, &statement, NULL, err);
    if (!result)
        return false;
    *revision = tb_pg_int(result, 0, 0);
    PQclear(result);
    return true;
}

static bool add_increases(tb_pg_t *pg, int64_t revision, tb_str_t json, tb_err_t *err) {
    static const tb_pg_statement_t statement = {.sql = "SELECT import_spending($1, $2::jsonb)",
                                                .time_limit = TB_PG_LONG_TIME_LIMIT};
    tb_pg_params_t params = {0};
    tb_pg_add_int(&params, revision);
    tb_pg_add_text(&params, json);
    PGresult *result = tb_pg_run(pg, &statement, &params, err);
    const bool ok =
        result && (tb_pg_bool(result, 0, 0) ||
                   tb_fail(err, "another import has added spending meanwhile; run this one again"));
    PQclear(result);
    return ok;
}

bool tb_pg_import_spending(tb_pg_t *pg, tb_str_t body, tb_buf_t *answer, tb_err_t *err) {
    tb_import_ids_t ids;
    int64_t revision;
    increases_t increases = {0};
    tb_spending_table_t *theirs = tb_import_load_spending(body, &ids, err);
    tb_spending_table_t *ours =
        theirs && read_revision(pg, &revision, err) ? tb_pg_read_spending(pg, err) : NULL;
    if (ours)
        TB_JSON_IN_ARRAY (&increases.json, NULL)
            tb_spending_table_merge(ours, ids.ours, theirs, ids.theirs, put_increase, &increases);
    const bool ok = ours && add_increases(pg, revision, tb_buf_str(&increases.json), err);
    tb_buf_add(answer, TB_BYTES_OF(increases.count));
    tb_buf_free(&increases.json);
    tb_spending_table_free(ours);
    tb_spending_table_free(theirs);
    return ok;
}

/* ---- Models' tokens ---- */

bool tb_pg_export_budgets(tb_pg_t *pg, tb_buf_t *out, tb_err_t *err) {
    static const tb_pg_statement_t statement = {
        .sql = "SELECT day, model, least(tokens, 18446744073709551615)::text "
               "FROM model_totals(0, $1) ORDER BY 1, 2"};
    tb_pg_params_t params = {0};
    tb_pg_add_int(&params, TB_MODEL_DAYS);
    PGresult *result = tb_pg_run(pg, &statement, &params, err);
    if (!result)
        return false;
    for (int row = 0; row < PQntuples(result); row++) {
        tb_spent_t spent = {.day = tb_pg_int(result, row, 0), .tokens = number_at(result, row, 2)};
        tb_str_copy(spent.model, TB_NAME_SIZE, tb_pg_str(result, row, 1));
        tb_spent_put_line(out, &spent);
    }
    PQclear(result);
    return true;
}

bool tb_pg_import_budgets(tb_pg_t *pg, tb_str_t body, tb_err_t *err) {
    static const tb_pg_statement_t statement = {.sql = "SELECT import_model_tokens($1::jsonb)"};
    size_t count;
    tb_spent_t *totals = tb_budget_file_parse("the archive's " TB_BUDGETS_FILE, body, &count);
    tb_buf_t json = {0};
    TB_JSON_IN_ARRAY (&json, NULL)
        for (size_t i = 0; i < count; i++)
            TB_JSON_IN_OBJECT (&json, NULL) {
                tb_json_add_cstring(&json, "model", totals[i].model);
                tb_json_add_int(&json, "day", totals[i].day);
                tb_json_add_uint(&json, "tokens", totals[i].tokens);
            }
    tb_pg_params_t params = {0};
    tb_pg_add_text(&params, tb_buf_str(&json));
    const bool ok = tb_pg_do(pg, &statement, &params, err);
    tb_buf_free(&json);
    free(totals);
    return ok;
}

/* ---- Pauses ---- */

bool tb_pg_read_pauses(tb_pg_t *pg, tb_buf_t *names, tb_err_t *err) {
    static const tb_pg_statement_t statement = {
        .sql = "SELECT name FROM paused_clients ORDER BY position"};
    PGresult *result = tb_pg_run(pg, &statement, NULL, err);
    if (!result)
        return false;
    for (int row = 0; row < PQntuples(result); row++) {
        char name[TB_CLIENT_NAME_SIZE] = "";
        tb_str_copy(name, sizeof name, tb_pg_str(result, row, 0));
        tb_buf_add(names, (tb_str_t){name, sizeof name});
    }
    PQclear(result);
    return true;
}

bool tb_pg_add_pauses(tb_pg_t *pg, tb_str_t names, tb_buf_t *added, tb_err_t *err) {
    static const tb_pg_statement_t statement = {.sql = "SELECT * FROM pause_clients($1, $2)"};
    tb_pg_array_t array = {.type = TB_PG_TEXT};
    for (size_t at = 0; at < names.len; at += TB_CLIENT_NAME_SIZE)
        tb_pg_array_add_text(&array, tb_str(names.ptr + at));
    tb_pg_params_t params = {0};
    tb_pg_add_array(&params, &array);
    tb_pg_add_int(&params, TB_CLIENTS_MAX);
    PGresult *result = tb_pg_run(pg, &statement, &params, err);
    const bool ok = result && (PQntuples(result) == 0 || !PQgetisnull(result, 0, 0) ||
                               tb_pauses_fail_at_limit(err));
    for (int row = 0; ok && added && row < PQntuples(result); row++)
        tb_buf_printf(added, "%s\n", tb_pg_str(result, row, 0).ptr);
    PQclear(result);
    tb_pg_array_free(&array);
    return ok;
}

bool tb_pg_export_pauses(tb_pg_t *pg, tb_buf_t *out, tb_err_t *err) {
    tb_buf_t names = {0};
    const bool ok = tb_pg_read_pauses(pg, &names, err);
    if (names.len > 0)
        tb_pause_file_put(out, tb_buf_str(&names));
    tb_buf_free(&names);
    return ok;
}

bool tb_pg_import_pauses(tb_pg_t *pg, tb_str_t body, tb_buf_t *answer, tb_err_t *err) {
    tb_buf_t names = {0};
    const bool ok = tb_pause_file_parse(body, &names, err) &&
                    tb_pg_add_pauses(pg, tb_buf_str(&names), answer, err);
    tb_buf_free(&names);
    return ok;
}
