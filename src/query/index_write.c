/* The changes to the index. index_sqlite.c has the tables that all shards share. */
#include "query/index_sql.h"
#include "query/words.h"

#include <stdlib.h>

/* A shard takes no further log once it has either of these. */
#define SHARD_BYTES (16 * TB_MIB)
#define SHARD_LOGS 4096

/* `notes` has a log's first words, and the message of each failure under its line's offset. */
static const char create_shard[] =
    "CREATE VIRTUAL TABLE words_# USING fts5 (text, tags, content = '', columnsize = 0,"
    "  tokenize = '" TB_WORDS_TOKENIZER "');"
    "INSERT INTO words_# (words_#, rank) VALUES ('hashsize', 8388608);"
    "CREATE TABLE items_# (id INTEGER PRIMARY KEY, log INT, offset INT, ordinal INT, turn INT,"
    "  time INT, kind INT, tool TEXT);"
    "CREATE TABLE keys_# (log INT, key INT, kind INT, tool TEXT, PRIMARY KEY (log, key))"
    "  WITHOUT ROWID;"
    "CREATE TABLE notes_# (log INT, offset INT, text TEXT, PRIMARY KEY (log, offset))"
    "  WITHOUT ROWID";

static const char drop_shard[] =
    "DROP TABLE words_#; DROP TABLE items_#; DROP TABLE keys_#; DROP TABLE notes_#;"
    "DELETE FROM shards WHERE id = #;"
    "DELETE FROM models WHERE log IN (SELECT id FROM logs WHERE shard = #);"
    "DELETE FROM carried WHERE log IN (SELECT id FROM logs WHERE shard = #);"
    "DELETE FROM failures WHERE log IN (SELECT id FROM logs WHERE shard = #);"
    "UPDATE logs SET shard = 0, due = 1, offset = 0, tail_hash = 0 WHERE shard = #";

typedef struct {
    int64_t id;
    size_t start, text_len, tags_len; /* In `pending.bytes`. */
} pending_item_t;

/* FTS5 writes a new segment whenever an id is lower than the last, so items are sorted first. */
static struct {
    int64_t shard;
    tb_buf_t items, bytes;
    int64_t last_time, last_id;
} pending;

/* ---- Logs ---- */

void tb_sql_read_log(sqlite3_stmt *statement, tb_index_log_t *log) {
    int64_t *const numbers[] = {
        &log->id,         &log->shard,     NULL,           &log->size,         &log->changed,
        &log->offset,     &log->tail_hash, &log->turns,    &log->failed_turns, &log->cost,
        &log->first_used, &log->last_used, &log->bad_lines};
    for (size_t i = 0; i < TB_COUNT(numbers); i++)
        if (numbers[i])
            *numbers[i] = sqlite3_column_int64(statement, (int)i);
    tb_str_copy(log->name, sizeof log->name, tb_sql_text(statement, 2));
    log->has_first_words = sqlite3_column_int(statement, TB_LOG_COLUMN_COUNT - 2) != 0;
    tb_str_copy(log->model, sizeof log->model, tb_sql_text(statement, TB_LOG_COLUMN_COUNT - 1));
}

static bool read_one_log(sqlite3_stmt *statement, tb_index_log_t *log) {
    if (!tb_sql_next(statement))
        return false;
    tb_sql_read_log(statement, log);
    tb_sql_stop(statement);
    return true;
}

bool tb_index_find_log(const char *name, tb_index_log_t *log) {
    return read_one_log(
        tb_sql_query(0, "SELECT " TB_LOG_COLUMNS " FROM logs l WHERE name = ?", "s", tb_str(name)),
        log);
}

/* A shard's logs are read together. New logs come last and the newest first, so that a shard gets
 * logs of the same age, which retention will erase at about the same time. */
bool tb_index_next_due(tb_index_log_t *log) {
    return read_one_log(tb_sql_query(0,
                                     "SELECT " TB_LOG_COLUMNS " FROM logs l INDEXED BY logs_due"
                                     " WHERE due ORDER BY shard DESC, changed DESC LIMIT 1",
                                     ""),
                        log);
}

bool tb_index_next_due_by_id(tb_index_log_t *log) {
    return read_one_log(
        tb_sql_query(0,
                     "SELECT " TB_LOG_COLUMNS
                     " FROM logs l WHERE id > ? AND due AND shard ORDER BY id LIMIT 1",
                     "i", log->id),
        log);
}

int64_t tb_index_due_count(void) {
    return tb_sql_number(
        tb_sql_query(0, "SELECT count(*) FROM logs INDEXED BY logs_due WHERE due", ""));
}

int64_t tb_index_bad_logs(char name[TB_LOG_NAME_SIZE]) {
    sqlite3_stmt *statement = tb_sql_query(
        0, "SELECT count(*), min(name) FROM logs INDEXED BY logs_bad WHERE bad_lines > 0", "");
    if (!tb_sql_next(statement))
        return 0;
    const int64_t count = sqlite3_column_int64(statement, 0);
    tb_str_copy(name, TB_LOG_NAME_SIZE, tb_sql_text(statement, 1));
    tb_sql_stop(statement);
    return count;
}

static void add_due_log(const char *name, tb_ms_t changed) {
    tb_str_t id = tb_str(name);
    const bool is_routers = tb_str_take_end(&id, TB_ROUTER_SUFFIX);
    tb_sql_change(
        0,
        "INSERT INTO logs (name, client, conversation, changed)"
        " VALUES (?, ?, nullif(?, ''), ?) ON CONFLICT DO UPDATE SET due = 1 WHERE NOT due",
        "sssi", tb_str(name), tb_conversation_id_client(id),
        is_routers ? TB_STR("") : tb_conversation_id_name(id), changed);
}

void tb_index_mark_due(const char *name) {
    add_due_log(name, tb_clock_utc());
}

int64_t tb_index_note_listed(const char *name, int64_t size, tb_ms_t changed) {
    tb_index_log_t log;
    const bool is_known = tb_index_find_log(name, &log);
    if (!is_known || log.size != size || log.changed != changed)
        add_due_log(name, changed);
    return is_known ? log.id : tb_sql_last_id();
}

void tb_index_mark_unlisted(tb_str_t listed) {
    sqlite3_stmt *logs = tb_sql_query(0, "SELECT id FROM logs NOT INDEXED", "");
    while (tb_sql_next(logs)) {
        const int64_t id = sqlite3_column_int64(logs, 0);
        if ((uint64_t)id >= listed.len || !listed.ptr[id])
            tb_sql_change(0, "UPDATE logs SET due = 1 WHERE id = ?", "i", id);
    }
}

void tb_index_begin_log(tb_index_log_t *log) {
    if (log->shard)
        return;
    log->shard =
        tb_sql_number(tb_sql_query(0,
                                   "SELECT id FROM shards WHERE id = (SELECT max(id) FROM shards)"
                                   " AND bytes < ? AND logs < ?",
                                   "ii", (int64_t)SHARD_BYTES, (int64_t)SHARD_LOGS));
    if (!log->shard) {
        tb_sql_change(0, "INSERT INTO shards (logs, bytes) VALUES (0, 0)", "");
        log->shard = tb_sql_last_id();
        tb_sql_script(log->shard, create_shard);
    }
}

void tb_index_save_log(const tb_index_log_t *log, bool is_due) {
    tb_sql_change(0,
                  "UPDATE shards SET (logs, bytes) = (SELECT shards.logs + (shard = 0),"
                  " bytes + ? - offset FROM logs WHERE logs.id = ?) WHERE id = ?",
                  "iii", log->offset, log->id, log->shard);
    tb_sql_change(0,
                  "UPDATE logs SET (due, shard, size, changed, offset, tail_hash, turns,"
                  " failed_turns, cost, first_used, last_used, bad_lines, has_first_words, model)"
                  " = (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?) WHERE id = ?",
                  "iiiiiiiiiiiiisi", (int64_t)is_due, log->shard, log->size, log->changed,
                  log->offset, log->tail_hash, log->turns, log->failed_turns, log->cost,
                  log->first_used, log->last_used, log->bad_lines, (int64_t)log->has_first_words,
                  tb_str(log->model), log->id);
}

void tb_index_forget(const tb_index_log_t *log) {
    tb_sql_write_words();
    if (log->shard)
        tb_sql_script(log->shard, drop_shard);
}

void tb_index_remove_log(const tb_index_log_t *log) {
    tb_index_forget(log);
    tb_sql_change(0, "DELETE FROM logs WHERE id = ?", "i", log->id);
}

/* ---- Items ---- */

/* The value is in hex, so that the tag is one word. A long one is hashed, so that all of it counts.
 */
void tb_sql_put_tag(tb_buf_t *out, char kind, tb_str_t value) {
    static const char digits[] = "0123456789abcdef";
    int64_t hash;
    if (value.len > 40) {
        hash = tb_index_hash(value);
        value = TB_BYTES_OF(hash);
    }
    char *tag = tb_buf_reserve(out, 2 * value.len + 2);
    *tag++ = ' ';
    *tag++ = kind;
    for (size_t i = 0; i < value.len; i++) {
        *tag++ = digits[(unsigned char)value.ptr[i] >> 4];
        *tag++ = digits[value.ptr[i] & 15];
    }
    out->len += 2 * value.len + 2;
}

static int compare_pending(const void *a, const void *b) {
    const int64_t first = ((const pending_item_t *)a)->id, second = ((const pending_item_t *)b)->id;
    return (first > second) - (first < second);
}

void tb_sql_write_words(void) {
    pending_item_t *items = (pending_item_t *)pending.items.data;
    const size_t count = pending.items.len / sizeof *items;
    if (count > 0)
        qsort(items, count, sizeof *items, compare_pending);
    for (size_t i = 0; i < count; i++) {
        const char *text = pending.bytes.data + items[i].start;
        tb_sql_change(pending.shard, "INSERT INTO words_# (rowid, text, tags) VALUES (?, ?, ?)",
                      "iss", items[i].id, (tb_str_t){text, items[i].text_len},
                      (tb_str_t){text + items[i].text_len, items[i].tags_len});
    }
    tb_buf_free(&pending.items);
    tb_buf_free(&pending.bytes);
}

/* Returns the item's id: the first free one from its time on. */
static int64_t insert_item(const tb_index_log_t *log, const tb_index_item_t *item) {
    int64_t id =
        item->time == pending.last_time ? pending.last_id + 1 : item->time << TB_ITEM_TIME_SHIFT;
    while (!tb_sql_change(
        log->shard, "INSERT OR IGNORE INTO items_# VALUES (?, ?, ?, ?, ?, ?, ?, ?)", "iiiiiiis", id,
        log->id, item->offset, item->ordinal, item->turn, item->time, item->kind, item->tool)) {
        const int64_t taken =
            tb_sql_number(tb_sql_query(log->shard, "SELECT max(id) FROM items_# WHERE id <= ?", "i",
                                       id | ((1 << TB_ITEM_TIME_SHIFT) - 1)));
        if (taken < id)
            break; /* The index has failed. */
        id = taken + 1;
    }
    pending.last_time = item->time;
    return pending.last_id = id;
}

void tb_index_add_item(const tb_index_log_t *log, const tb_index_item_t *item, tb_str_t text) {
    if (pending.shard != log->shard)
        tb_sql_write_words();
    pending.shard = log->shard;
    pending_item_t added = {insert_item(log, item), pending.bytes.len, .text_len = text.len};
    tb_buf_add(&pending.bytes, text);
    tb_sql_put_tag(&pending.bytes, 'c', tb_conversation_id_client(tb_str(log->name)));
    if (item->tool.len > 0)
        tb_sql_put_tag(&pending.bytes, 't', item->tool);
    added.tags_len = pending.bytes.len - added.start - text.len;
    tb_buf_add(&pending.items, TB_BYTES_OF(added));
}

static void add_note(const tb_index_log_t *log, int64_t offset, tb_str_t text) {
    tb_sql_change(log->shard, "INSERT OR REPLACE INTO notes_# VALUES (?, ?, ?)", "iis", log->id,
                  offset, text);
}

void tb_index_set_first_words(const tb_index_log_t *log, tb_str_t words) {
    add_note(log, TB_FIRST_WORDS_OFFSET, words);
}

void tb_index_add_failure(const tb_index_log_t *log, const tb_index_failure_t *failure) {
    tb_sql_change(0, "INSERT INTO failures VALUES (?, ?, ?, ?, ?, ?, ?)", "iiiiiss", log->id,
                  failure->offset, failure->time, failure->turn, failure->code, failure->kind,
                  failure->model);
    add_note(log, failure->offset, failure->message);
}

void tb_index_add_model(const tb_index_log_t *log, tb_str_t model) {
    tb_sql_change(0, "INSERT OR IGNORE INTO models VALUES (?, ?)", "is", log->id, model);
}

void tb_index_add_key(const tb_index_log_t *log, int64_t key, tb_key_kind_t kind, tb_str_t tool) {
    tb_sql_change(log->shard, "INSERT OR REPLACE INTO keys_# VALUES (?, ?, ?, ?)", "iiis", log->id,
                  key, (int64_t)kind, tool);
}

bool tb_index_find_key(const tb_index_log_t *log, int64_t key, tb_pool_t *pool, tb_str_t *tool) {
    sqlite3_stmt *statement = tb_sql_query(
        log->shard, "SELECT tool FROM keys_# WHERE log = ? AND key = ?", "ii", log->id, key);
    if (!tb_sql_next(statement))
        return false;
    if (tool)
        *tool = tb_pool_copy(pool, tb_sql_text(statement, 0));
    tb_sql_stop(statement);
    return true;
}

void tb_index_add_carried(const tb_index_log_t *log, int64_t key) {
    tb_sql_change(0, "INSERT OR IGNORE INTO carried VALUES (?, ?)", "ii", log->id, key);
}
