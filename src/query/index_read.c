/* The index's lists. */
#include "query/index_sql.h"

static tb_str_t read_note(tb_pool_t *pool, const tb_index_log_t *log, int64_t offset) {
    if (!log->shard)
        return TB_STR("");
    sqlite3_stmt *statement = tb_sql_query(
        log->shard, "SELECT text FROM notes_# WHERE log = ? AND offset = ?", "ii", log->id, offset);
    const tb_str_t text =
        tb_pool_copy(pool, tb_sql_next(statement) ? tb_sql_text(statement, 0) : TB_STR(""));
    tb_sql_stop(statement);
    return text;
}

static int64_t number_after_log(sqlite3_stmt *statement, int column) {
    return sqlite3_column_int64(statement, TB_LOG_COLUMN_COUNT + column);
}

static tb_str_t text_after_log(tb_pool_t *pool, sqlite3_stmt *statement, int column) {
    return tb_pool_copy(pool, tb_sql_text(statement, TB_LOG_COLUMN_COUNT + column));
}

static bool find_conversation(const tb_index_filter_t *filter, tb_index_log_t *log) {
    char id[TB_CONVERSATION_SIZE];
    tb_conversation_id(id, filter->client, filter->conversation);
    return tb_index_find_log(id, log) && log->shard;
}

size_t tb_index_conversations(tb_pool_t *pool, const tb_index_filter_t *filter,
                              tb_index_row_t *rows) {
    const tb_ms_t latest =
        filter->after.major < filter->before ? filter->after.major : filter->before - 1;
    sqlite3_stmt *statement = tb_sql_query(
        0,
        "SELECT " TB_LOG_COLUMNS ","
        "  (SELECT cost FROM logs WHERE name = l.name || '" TB_ROUTER_SUFFIX "')"
        " FROM logs l INDEXED BY logs_by_use WHERE last_used BETWEEN ?1 AND ?2"
        " AND (last_used < ?3 OR id < ?4) AND conversation IS NOT NULL AND size > 0"
        " AND (?5 = '' OR client = ?5) AND (NOT ?6 OR failed_turns > 0)"
        " AND (?7 = '' OR EXISTS (SELECT 1 FROM models m WHERE m.log = l.id AND m.model = ?7))"
        " ORDER BY last_used DESC, id DESC LIMIT ?8",
        "iiiisisi", filter->since, latest, filter->after.major, filter->after.minor, filter->client,
        (int64_t)filter->only_failed, filter->model, (int64_t)filter->limit);
    size_t count = 0;
    while (tb_sql_next(statement)) {
        tb_index_row_t *row = &rows[count++];
        tb_sql_read_log(statement, &row->log);
        row->log.cost += number_after_log(statement, 0);
        row->place = (tb_index_place_t){row->log.last_used, row->log.id};
        row->first_words = read_note(pool, &row->log, TB_FIRST_WORDS_OFFSET);
    }
    return count;
}

size_t tb_index_failures(tb_pool_t *pool, const tb_index_filter_t *filter, tb_index_row_t *rows) {
    sqlite3_stmt *statement = tb_sql_query(
        0,
        "SELECT " TB_LOG_COLUMNS ", f.rowid, f.offset, f.turn, f.code, f.time, f.model, f.kind"
        " FROM failures f CROSS JOIN logs l ON l.id = f.log WHERE f.time BETWEEN ?1 AND ?2"
        " AND (f.time < ?2 OR f.rowid < ?3) AND (?4 = '' OR client = ?4)"
        " ORDER BY f.time DESC, f.rowid DESC LIMIT ?5",
        "iiisi", filter->since, filter->after.major, filter->after.minor, filter->client,
        (int64_t)filter->limit);
    size_t count = 0;
    while (tb_sql_next(statement)) {
        tb_index_row_t *row = &rows[count++];
        tb_sql_read_log(statement, &row->log);
        row->failure = (tb_index_failure_t){.offset = number_after_log(statement, 1),
                                            .turn = number_after_log(statement, 2),
                                            .code = number_after_log(statement, 3),
                                            .time = number_after_log(statement, 4),
                                            .model = text_after_log(pool, statement, 5),
                                            .kind = text_after_log(pool, statement, 6)};
        row->failure.message = read_note(pool, &row->log, row->failure.offset);
        row->place = (tb_index_place_t){row->failure.time, number_after_log(statement, 0)};
    }
    return count;
}

/* ---- Forks ---- */

static bool shares_a_persons_message(const tb_index_log_t *log, const tb_index_log_t *other) {
    sqlite3_stmt *keys =
        tb_sql_query(log->shard, "SELECT key FROM keys_# WHERE log = ? AND kind = ?", "ii", log->id,
                     (int64_t)TB_KEY_PERSON);
    bool is_shared = false;
    while (!is_shared && tb_sql_next(keys))
        is_shared = tb_index_find_key(other, sqlite3_column_int64(keys, 0), NULL, NULL);
    tb_sql_stop(keys);
    return is_shared;
}

size_t tb_index_forks(tb_pool_t *pool, const tb_index_filter_t *filter, tb_index_row_t *rows) {
    (void)pool;
    tb_index_log_t log;
    if (!find_conversation(filter, &log))
        return 0;
    sqlite3_stmt *statement = tb_sql_query(
        log.shard,
        "SELECT " TB_LOG_COLUMNS ", max(k.kind = ?2) FROM keys_# k"
        " CROSS JOIN carried c ON c.key = k.key CROSS JOIN logs l ON l.id = c.log"
        " WHERE k.log = ?1 AND k.kind IN (?2, ?3) AND l.id != ?1 AND l.id < ?4 AND client = ?5"
        " GROUP BY l.id ORDER BY l.id DESC",
        "iiiis", log.id, (int64_t)TB_KEY_ANSWER, (int64_t)TB_KEY_SHORT_ANSWER, filter->after.major,
        tb_conversation_id_client(tb_str(log.name)));
    size_t count = 0;
    while (count < filter->limit && tb_sql_next(statement)) {
        tb_index_row_t *row = &rows[count];
        tb_sql_read_log(statement, &row->log);
        row->place.major = row->log.id;
        if (number_after_log(statement, 0) || shares_a_persons_message(&log, &row->log))
            count++;
    }
    tb_sql_stop(statement);
    return count;
}

/* ---- Searching ---- */

/* In FTS5's syntax, where only a double quote has a meaning inside a string. */
static void put_expression(tb_buf_t *out, const tb_index_filter_t *filter) {
    if (filter->text.len > 0) {
        tb_buf_puts(out, "text : \"");
        for (size_t i = 0; i < filter->text.len; i++) {
            const char *byte = &filter->text.ptr[i];
            tb_buf_add(out, *byte == '"' || *byte == '\0' ? TB_STR(" ") : (tb_str_t){byte, 1});
        }
        tb_buf_puts(out, "\"");
    }
    if (filter->tool.len > 0) {
        tb_buf_puts(out, " tags :");
        tb_sql_put_tag(out, 't', filter->tool);
    }
    if (filter->client.len > 0) {
        tb_buf_puts(out, " tags :");
        tb_sql_put_tag(out, 'c', filter->client);
    }
}

/* The best matches so far, as an item's id and its shard, newest first. */
typedef struct {
    tb_index_place_t *places;
    size_t count, limit;
} best_t;

static void keep_if_newer(best_t *best, tb_index_place_t place) {
    size_t at = best->count;
    while (at > 0 && best->places[at - 1].major < place.major)
        at--;
    if (at == best->limit)
        return;
    best->count += best->count < best->limit;
    memmove(&best->places[at + 1], &best->places[at], (best->count - 1 - at) * sizeof place);
    best->places[at] = place;
}

/* `log` is the only log to search, or 0. */
static void search_shard(int64_t shard, int64_t log, tb_str_t expression,
                         const tb_index_filter_t *filter, best_t *best) {
    const int64_t lowest = best->count == best->limit ? best->places[best->count - 1].major + 1
                                                      : filter->since << TB_ITEM_TIME_SHIFT;
    const int64_t highest = filter->after.major - (shard >= filter->after.minor);
    if (tb_sql_number(tb_sql_query(shard, "SELECT max(id) FROM items_#", "")) < lowest)
        return;
    sqlite3_stmt *statement = tb_sql_query(
        shard,
        "SELECT w.rowid FROM words_# w WHERE words_# MATCH ?1 AND w.rowid BETWEEN ?2 AND ?3"
        " AND (?4 = 0 OR ?4 = (SELECT log FROM items_# WHERE id = w.rowid))"
        " ORDER BY w.rowid DESC LIMIT ?5",
        "siiii", expression, lowest, highest, log, (int64_t)best->limit);
    while (tb_sql_next(statement))
        keep_if_newer(best, (tb_index_place_t){sqlite3_column_int64(statement, 0), shard});
}

static bool read_match(tb_pool_t *pool, tb_index_place_t place, tb_index_row_t *row) {
    sqlite3_stmt *statement =
        tb_sql_query(place.minor,
                     "SELECT " TB_LOG_COLUMNS ", i.offset, ordinal, turn, time, kind, tool"
                     " FROM items_# i JOIN logs l ON l.id = i.log WHERE i.id = ?",
                     "i", place.major);
    if (!tb_sql_next(statement))
        return false;
    row->place = place;
    tb_sql_read_log(statement, &row->log);
    row->item = (tb_index_item_t){.offset = number_after_log(statement, 0),
                                  .ordinal = number_after_log(statement, 1),
                                  .turn = number_after_log(statement, 2),
                                  .time = number_after_log(statement, 3),
                                  .kind = number_after_log(statement, 4),
                                  .tool = text_after_log(pool, statement, 5)};
    tb_sql_stop(statement);
    return true;
}

size_t tb_index_search(tb_pool_t *pool, const tb_index_filter_t *filter, tb_index_row_t *rows) {
    tb_index_log_t log = {0};
    if (filter->conversation.len > 0 && !find_conversation(filter, &log))
        return 0;
    tb_buf_t expression = {0};
    put_expression(&expression, filter);
    best_t best = {TB_NEW(pool, tb_index_place_t, filter->limit), .limit = filter->limit};
    sqlite3_stmt *shards = tb_sql_query(
        0, "SELECT id FROM shards WHERE ?1 IN (0, id) ORDER BY id DESC", "i", log.shard);
    while (tb_sql_next(shards))
        search_shard(sqlite3_column_int64(shards, 0), log.id, tb_buf_str(&expression), filter,
                     &best);
    tb_buf_free(&expression);
    size_t count = 0;
    for (size_t i = 0; i < best.count; i++)
        count += read_match(pool, best.places[i], &rows[count]);
    return count;
}
