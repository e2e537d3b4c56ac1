/* The index of a history in PostgreSQL, which all replicas and commands share.
 *
 * A step chooses some logs that have changed, reads their new lines, and stores what it makes of
 * them. That takes at most five statements, however many turns there were, and nothing is locked
 * between them. If two processes read the same lines, only the first stores them. So a process
 * that has a request to answer never waits for another, which may be stopped. */
#include "query/index_postgres.h"

#include "core/crypto.h"
#include "core/log.h"
#include "query/index_line.h"
#include "query/query.h"
#include "query/words.h"
#include "store/postgres/reader.h"

#include <inttypes.h>
#include <stdlib.h>

#define STEP_LOGS 250
#define STEP_BYTES ((int64_t)TB_MIB)
/* Longer than a worker waits between steps, so that the background work stays with one replica. */
#define LEASE (12 * TB_SECOND)

static struct {
    sqlite3 *tokenizer; /* An empty database in memory, which words.h needs. */
    int64_t id;
    bool has_failed;
    tb_err_t cause;
} state;

/* ---- Statements ---- */

static tb_pg_t *connection(void) {
    return tb_pg_reader_connection(tb_query_reader(&state.cause));
}

PGresult *tb_pg_index_run(const tb_pg_statement_t *statement, const tb_pg_params_t *params) {
    PGresult *result =
        state.has_failed ? NULL : tb_pg_run(connection(), statement, params, &state.cause);
    state.has_failed = !result;
    return result;
}

static tb_index_progress_t end_with(tb_index_progress_t progress, tb_err_t *cause) {
    if (!state.has_failed)
        return progress;
    state.has_failed = false;
    *cause = state.cause;
    return tb_pg_is_connected(connection()) ? TB_INDEX_STUCK : TB_INDEX_AWAY;
}

void tb_pg_index_read_log(const PGresult *result, int row, tb_index_log_t *log) {
    *log =
        (tb_index_log_t){.has_first_words = !PQgetisnull(result, row, TB_PG_LOG_COLUMN_COUNT - 1)};
    int64_t *const numbers[] = {
        &log->id,           NULL,       &log->size,       &log->offset,    &log->turns,
        &log->failed_turns, &log->cost, &log->first_used, &log->last_used, &log->bad_lines};
    for (size_t i = 0; i < TB_COUNT(numbers); i++)
        if (numbers[i])
            *numbers[i] = tb_pg_int(result, row, (int)i);
    tb_str_copy(log->name, sizeof log->name, tb_pg_str(result, row, 1));
    tb_str_copy(log->model, sizeof log->model, tb_pg_str(result, row, TB_PG_LOG_COLUMN_COUNT - 2));
}

/* ---- A step ---- */

/* Each row has a log, and then its time of change and its last change. Sets `chosen` to the number
 * of logs that were due, which includes those that are locked or gone. */
static PGresult *choose_logs(bool is_for_request, size_t *chosen) {
    static const tb_pg_statement_t choose = {.sql = "SELECT unnest(index_choose($1, $2, $3))"};
    static const tb_pg_statement_t describe = {
        .sql = "SELECT " TB_PG_LOG_COLUMNS ", (SELECT changed_ms FROM logs WHERE id = l.id),"
               " (SELECT max(number) FROM unindexed_changes WHERE log = l.id) "
               "FROM unnest($1) AS chosen, LATERAL ("
               "  SELECT * FROM index_logs WHERE id = chosen OFFSET 0) AS l ORDER BY l.id"};
    tb_pg_params_t params = {0};
    tb_pg_add_int(&params, is_for_request ? 0 : state.id);
    tb_pg_add_int(&params, LEASE);
    tb_pg_add_int(&params, STEP_LOGS);
    PGresult *result = tb_pg_index_run(&choose, &params);
    tb_pg_array_t ids = {.type = TB_PG_INT};
    for (int row = 0; row < PQntuples(result); row++)
        tb_pg_array_add_int(&ids, tb_pg_int(result, row, 0));
    PQclear(result);
    *chosen = ids.count;
    params = (tb_pg_params_t){0};
    tb_pg_add_array(&params, &ids);
    result = ids.count > 0 ? tb_pg_index_run(&describe, &params) : NULL;
    tb_pg_array_free(&ids);
    return result;
}

static PGresult *fetch_lines(const PGresult *logs) {
    static const tb_pg_statement_t fetch = {"SELECT * FROM index_new_lines($1, $2, $3, $4)",
                                            TB_PG_LONG_TIME_LIMIT};
    tb_pg_array_t ids = {.type = TB_PG_INT}, known = {.type = TB_PG_INT};
    for (int row = 0; row < PQntuples(logs); row++) {
        tb_index_log_t log;
        tb_pg_index_read_log(logs, row, &log);
        tb_pg_array_add_int(&ids, log.id);
        tb_pg_array_add_int(&known, log.offset);
    }
    tb_pg_params_t params = {0};
    tb_pg_add_array(&params, &ids);
    tb_pg_add_array(&params, &known);
    tb_pg_add_int(&params, STEP_BYTES);
    tb_pg_add_int(&params, (int64_t)tb_line_max());
    PGresult *lines = ids.count > 0 ? tb_pg_index_run(&fetch, &params) : NULL;
    tb_pg_array_free(&ids);
    tb_pg_array_free(&known);
    return lines;
}

static void read_line(tb_index_log_t *log, const PGresult *lines, int row, bool is_rehearsal) {
    const int64_t number = tb_pg_int(lines, row, 1);
    const bool is_too_long = PQgetisnull(lines, row, 2);
    tb_line_t line = tb_line_at(tb_pg_str(lines, row, 2), number - 1);
    line.offset = number;
    if (is_too_long && !is_rehearsal)
        tb_log(TB_WARN,
               "line %" PRId64 " of the log \"%s\" is too long to be searched; raise "
               "max_memory_mib, and empty the index",
               number, log->name);
    /* A line without its end was torn by a crash, before the log was imported. */
    if (is_too_long || (!line.is_blank && !tb_index_line(log, &line) && line.has_newline))
        log->bad_lines++;
    log->offset = number;
}

/* Returns the number of logs that were read to their end. Only a log that has keys in the index
 * needs the rehearsal. */
static size_t read_logs(const PGresult *logs, const PGresult *lines, bool is_rehearsal) {
    size_t ended = 0;
    for (int row = 0, count = PQntuples(lines); row < count; row++) {
        const int place = (int)tb_pg_int(lines, row, 0);
        tb_index_log_t log;
        tb_pg_index_read_log(logs, place, &log);
        log.changed = tb_pg_int(logs, place, TB_PG_LOG_COLUMN_COUNT);
        const int64_t known = log.offset;
        for (; row < count && !PQgetisnull(lines, row, 1); row++)
            if (!is_rehearsal || known > 0)
                read_line(&log, lines, row, is_rehearsal);
        if (!log.last_used && log.offset > 0)
            log.first_used = log.last_used = log.changed;
        ended += row < count;
        if (!is_rehearsal)
            tb_pg_batch_add_log(
                &log, known, row < count ? tb_pg_int(logs, place, TB_PG_LOG_COLUMN_COUNT + 1) : 0);
    }
    return ended;
}

static tb_index_progress_t read_due_logs(bool is_for_request) {
    size_t chosen;
    PGresult *logs = choose_logs(is_for_request, &chosen), *lines = fetch_lines(logs);
    tb_pg_batch_begin_rehearsal();
    read_logs(logs, lines, true);
    tb_pg_batch_end_rehearsal();
    const size_t ended = read_logs(logs, lines, false), found = (size_t)PQntuples(logs);
    PQclear(lines);
    PQclear(logs);
    const size_t stored = tb_pg_batch_store();
    if (chosen == STEP_LOGS || ended < found)
        return stored > 0 || found == 0 ? TB_INDEX_BEHIND : TB_INDEX_BUSY;
    return stored == chosen ? TB_INDEX_UP_TO_DATE : TB_INDEX_BUSY;
}

static void close_index(void) {
    tb_words_forget();
    sqlite3_close(state.tokenizer);
    state.tokenizer = NULL;
}

static bool open_index(tb_err_t *cause) {
    state.id = (int64_t)(tb_random_number() >> 1) | 1;
    if (sqlite3_open(":memory:", &state.tokenizer) == SQLITE_OK &&
        tb_words_register(state.tokenizer))
        return true;
    close_index();
    return tb_fail(cause, "SQLite has no tokenizer; build tightbeam with one that has FTS5");
}

static tb_index_progress_t step(bool is_for_request, tb_err_t *cause) {
    if (!state.tokenizer && !open_index(cause))
        return TB_INDEX_STUCK;
    tb_err_set(cause, "other processes keep changing it; try again");
    return end_with(read_due_logs(is_for_request), cause);
}

/* ---- Answers ---- */

static bool is_open(void) {
    return state.tokenizer && tb_pg_is_connected(connection());
}

static bool has_words(void) {
    return true;
}

static tb_index_progress_t end_reading(tb_err_t *cause) {
    return end_with(TB_INDEX_UP_TO_DATE, cause);
}

const tb_index_t tb_index_in_postgres = {
    .step = step,
    .close = close_index,
    .has_words = has_words,
    .add_item = tb_pg_batch_add_item,
    .add_failure = tb_pg_batch_add_failure,
    .add_model = tb_pg_batch_add_model,
    .set_first_words = tb_pg_batch_set_first_words,
    .add_key = tb_pg_batch_add_key,
    .find_key = tb_pg_batch_find_key,
    .add_carried = tb_pg_batch_add_carried,
    .is_open = is_open,
    .conversations = tb_pg_index_conversations,
    .search = tb_pg_index_search,
    .failures = tb_pg_index_failures,
    .forks = tb_pg_index_forks,
    .read_record = tb_pg_index_read_record,
    .due_count = tb_pg_index_due_count,
    .bad_logs = tb_pg_index_bad_logs,
    .end_reading = end_reading,
};
