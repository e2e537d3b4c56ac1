/* The lists of the index in PostgreSQL. A function of the schema chooses each list's rows, and the
 * statement around it looks up their columns. The call is a subquery, since the planner would
 * otherwise run it an extra time, to count its rows. */
#include "history/line_reader.h"
#include "query/index_postgres.h"
#include "query/index_terms.h"

#define DUE_COUNT_MAX "100000"
#define LIST_TIME_LIMIT (60 * TB_SECOND)

/* Joins the row of `table` that has the id. The OFFSET keeps that one lookup for each id. */
#define LOOK_UP(table, id, alias)                                                                  \
    ", LATERAL (SELECT * FROM " table " WHERE id = " id " OFFSET 0) AS " alias

/* One row of a result, and the next of the columns that follow its log's. */
typedef struct {
    tb_pool_t *pool;
    const PGresult *result;
    int row, column;
} columns_t;

static int64_t take_int(columns_t *columns) {
    return tb_pg_int(columns->result, columns->row, columns->column++);
}

static tb_str_t take_text(columns_t *columns) {
    return tb_pool_copy(columns->pool, tb_pg_str(columns->result, columns->row, columns->column++));
}

/* Adds the limit, as the last parameter. */
static size_t run_list(const tb_pg_statement_t *statement, tb_pg_params_t *params, tb_pool_t *pool,
                       size_t limit, tb_index_row_t *rows,
                       void (*take_rest)(columns_t *, tb_index_row_t *)) {
    tb_pg_add_int(params, (int64_t)limit);
    PGresult *result = tb_pg_index_run(statement, params);
    size_t count = 0;
    for (; count < limit && (int)count < PQntuples(result); count++) {
        tb_pg_index_read_log(result, (int)count, &rows[count].log);
        take_rest(&(columns_t){pool, result, (int)count, TB_PG_LOG_COLUMN_COUNT}, &rows[count]);
    }
    PQclear(result);
    return count;
}

static void take_conversation(columns_t *columns, tb_index_row_t *row) {
    row->log.cost += take_int(columns);
    row->first_words = take_text(columns);
    row->place = (tb_index_place_t){row->log.last_used, row->log.id};
}

size_t tb_pg_index_conversations(tb_pool_t *pool, const tb_index_filter_t *filter,
                                 tb_index_row_t *rows) {
    static const tb_pg_statement_t list = {
        "SELECT " TB_PG_LOG_COLUMNS ","
        " (SELECT cost FROM index_logs WHERE name = l.name || '" TB_ROUTER_SUFFIX "'), first_words "
        "FROM unnest((SELECT index_conversations($1, $2, $3, $4, $5, $6, $7, $8))) AS "
        "chosen" LOOK_UP("index_logs", "chosen", "l") " ORDER BY l.last_used DESC, l.id DESC",
        LIST_TIME_LIMIT};
    tb_pg_params_t params = {0};
    tb_pg_add_int(&params, filter->since);
    tb_pg_add_int(&params, filter->before);
    tb_pg_add_int(&params, filter->after.major);
    tb_pg_add_int(&params, filter->after.minor);
    tb_pg_add_text(&params, filter->client);
    tb_pg_add_bool(&params, filter->only_failed);
    tb_pg_add_int(&params, filter->model.len > 0 ? tb_index_hash(filter->model) : 0);
    return run_list(&list, &params, pool, filter->limit, rows, take_conversation);
}

static void take_failure(columns_t *columns, tb_index_row_t *row) {
    row->place.minor = take_int(columns);
    row->place.major = row->failure.time = take_int(columns);
    row->failure.turn = take_int(columns);
    row->failure.code = take_int(columns);
    row->failure.model = take_text(columns);
    row->failure.kind = take_text(columns);
    row->failure.message = take_text(columns);
}

size_t tb_pg_index_failures(tb_pool_t *pool, const tb_index_filter_t *filter,
                            tb_index_row_t *rows) {
    static const tb_pg_statement_t list = {
        "SELECT " TB_PG_LOG_COLUMNS ", f.id, time_ms, turn, code, f.model, kind, message "
        "FROM unnest((SELECT index_failures($1, $2, $3, $4, $5))) AS chosen" LOOK_UP(
            "index_failures", "chosen", "f")
            LOOK_UP("index_logs", "f.log", "l") " ORDER BY time_ms DESC, f.id DESC",
        LIST_TIME_LIMIT};
    tb_pg_params_t params = {0};
    tb_pg_add_int(&params, filter->since);
    tb_pg_add_int(&params, filter->after.major);
    tb_pg_add_int(&params, filter->after.minor);
    tb_pg_add_text(&params, filter->client);
    return run_list(&list, &params, pool, filter->limit, rows, take_failure);
}

static void take_fork(columns_t *columns, tb_index_row_t *row) {
    (void)columns;
    row->place.major = row->log.id;
}

size_t tb_pg_index_forks(tb_pool_t *pool, const tb_index_filter_t *filter, tb_index_row_t *rows) {
    static const tb_pg_statement_t list = {
        "SELECT " TB_PG_LOG_COLUMNS
        " FROM unnest((SELECT index_forks($1, $2, $3, $4, $5, $6))) AS chosen" LOOK_UP(
            "index_logs", "chosen", "l") " ORDER BY l.id DESC",
        LIST_TIME_LIMIT};
    char id[TB_CONVERSATION_SIZE];
    tb_conversation_id(id, filter->client, filter->conversation);
    tb_pg_params_t params = {0};
    tb_pg_add_text(&params, tb_str(id));
    tb_pg_add_int(&params, filter->after.major);
    tb_pg_add_int(&params, TB_KEY_PERSON);
    tb_pg_add_int(&params, TB_KEY_ANSWER);
    tb_pg_add_int(&params, TB_KEY_SHORT_ANSWER);
    return run_list(&list, &params, pool, filter->limit, rows, take_fork);
}

static void take_match(columns_t *columns, tb_index_row_t *row) {
    row->place.minor = take_int(columns);
    row->place.major = row->item.time = take_int(columns);
    row->item.offset = take_int(columns);
    row->item.ordinal = take_int(columns);
    row->item.turn = take_int(columns);
    row->item.kind = take_int(columns);
    row->item.tool = take_text(columns);
}

size_t tb_pg_index_search(tb_pool_t *pool, const tb_index_filter_t *filter, tb_index_row_t *rows) {
    static const tb_pg_statement_t list = {
        "SELECT " TB_PG_LOG_COLUMNS ", i.id, time_ms, line, ordinal, turn, kind, tool "
        "FROM unnest((SELECT index_search(($1, $2, $3, $4, $5, $6, $7), $8::integer[], $9, $10))) "
        "AS chosen" LOOK_UP("index_items", "chosen", "i")
            LOOK_UP("index_logs", "i.log", "l") " ORDER BY time_ms DESC, i.id DESC",
        LIST_TIME_LIMIT};
    char log[TB_CONVERSATION_SIZE] = "";
    if (filter->conversation.len > 0)
        tb_conversation_id(log, filter->client, filter->conversation);
    tb_terms_t terms = {0};
    tb_terms_add_text(&terms, filter->text);
    tb_terms_add_filters(&terms, filter->tool, filter->client, tb_str(log));
    tb_buf_t array = {0};
    tb_terms_put(&terms, &array);
    tb_pg_params_t params = {0};
    tb_pg_add_bytes(&params, tb_buf_str(&terms.words));
    tb_pg_add_bytes(&params, filter->tool);
    tb_pg_add_text(&params, filter->client);
    tb_pg_add_text(&params, tb_str(log));
    tb_pg_add_int(&params, filter->since > 0 ? filter->since : 0); /* No period is earlier. */
    tb_pg_add_int(&params, filter->after.major);
    tb_pg_add_int(&params, filter->after.minor);
    tb_pg_add_text(&params, tb_buf_str(&array));
    tb_pg_add_int(&params, TB_TERMS_PERIOD);
    const size_t count = run_list(&list, &params, pool, filter->limit, rows, take_match);
    tb_buf_free(&array);
    tb_terms_free(&terms);
    return count;
}

const tb_record_t *tb_pg_index_read_record(const tb_index_log_t *log, int64_t offset) {
    static const tb_pg_statement_t read = {
        .sql =
            "SELECT bytes FROM lines WHERE log = $1 AND number = $2 AND octet_length(bytes) <= $3"};
    tb_pg_params_t params = {0};
    tb_pg_add_int(&params, log->id);
    tb_pg_add_int(&params, offset);
    tb_pg_add_int(&params, (int64_t)tb_line_max());
    PGresult *result = tb_pg_index_run(&read, &params);
    const tb_record_t *record =
        PQntuples(result) > 0
            ? tb_record_decode(tb_line_at(tb_pg_str(result, 0, 0), offset - 1).text, &(tb_err_t){0})
            : NULL;
    PQclear(result);
    return record;
}

int64_t tb_pg_index_due_count(void) {
    static const tb_pg_statement_t count = {
        .sql = "SELECT count(DISTINCT log) FROM (SELECT log FROM unindexed_changes"
               " LIMIT " DUE_COUNT_MAX ") AS changes"};
    PGresult *result = tb_pg_index_run(&count, NULL);
    const int64_t due = result ? tb_pg_int(result, 0, 0) : 0;
    PQclear(result);
    return due;
}

int64_t tb_pg_index_bad_logs(char name[TB_LOG_NAME_SIZE]) {
    static const tb_pg_statement_t count = {
        .sql = "SELECT count(*), min(name) FROM index_logs WHERE bad_lines > 0"};
    PGresult *result = tb_pg_index_run(&count, NULL);
    const int64_t bad = result ? tb_pg_int(result, 0, 0) : 0;
    if (bad > 0)
        tb_str_copy(name, TB_LOG_NAME_SIZE, tb_pg_str(result, 0, 1));
    PQclear(result);
    return bad;
}
