#include "core/map.h"
#include "query/index_postgres.h"
#include "query/index_terms.h"

#include <inttypes.h>
#include <stdio.h>

/* The parameters of index_store, in their order. Each is an array. */
// clang-format off
typedef enum {
    LOG_ID, LOG_KNOWN, LOG_CHANGE, LOG_LINES, LOG_TURNS, LOG_FAILED_TURNS, LOG_COST,
    LOG_FIRST_USED, LOG_LAST_USED, LOG_BAD_LINES, LOG_FIRST_WORDS, LOG_MODEL,
    MODEL_LOG, MODEL_HASH,
    KEY_LOG, KEY_VALUE, KEY_KIND, KEY_IS_CARRIED, KEY_TOOL,
    ITEM_LOG, ITEM_LINE, ITEM_ORDINAL, ITEM_TURN, ITEM_TIME, ITEM_KIND, ITEM_TOOL, ITEM_WORDS,
    ITEM_TERMS,
    FAILURE_LOG, FAILURE_TURN, FAILURE_CODE, FAILURE_TIME, FAILURE_MODEL, FAILURE_KIND,
    FAILURE_MESSAGE,
    COLUMN_COUNT
} column_t;
// clang-format on

static const tb_pg_type_t types_other_than_int[COLUMN_COUNT] = {
    [LOG_FIRST_WORDS] = TB_PG_BYTES, [LOG_MODEL] = TB_PG_BYTES,     [KEY_IS_CARRIED] = TB_PG_BOOL,
    [KEY_TOOL] = TB_PG_BYTES,        [ITEM_TOOL] = TB_PG_BYTES,     [ITEM_WORDS] = TB_PG_BYTES,
    [ITEM_TERMS] = TB_PG_TEXT,       [FAILURE_MODEL] = TB_PG_BYTES, [FAILURE_KIND] = TB_PG_BYTES,
    [FAILURE_MESSAGE] = TB_PG_BYTES,
};

typedef struct known_key {
    char name[sizeof "ffffffffffffffff ffffffffffffffff"];
    struct known_key *next;
    int64_t log, value;
    tb_key_kind_t kind;
    tb_str_t tool;
    bool exists, is_carried, is_changed;
} known_key_t;

static struct {
    bool is_rehearsal;
    tb_pool_t *pool;
    tb_map_t keys_by_name;
    known_key_t *keys;
    tb_str_t first_words; /* Of the log that is being read. */
    tb_pg_array_t columns[COLUMN_COUNT];
} batch;

/* Adds one value to each column from `first` on. */
#define ADD_INTS(first, ...)                                                                       \
    add_ints(first, (const int64_t[]){__VA_ARGS__}, TB_COUNT(((const int64_t[]){__VA_ARGS__})))

static void add_ints(column_t first, const int64_t *values, size_t count) {
    for (size_t i = 0; i < count; i++)
        tb_pg_array_add_int(&batch.columns[first + i], values[i]);
}

static void add_bytes(column_t column, tb_str_t value) {
    tb_pg_array_add_bytes(&batch.columns[column], value);
}

/* ---- Keys ---- */

static known_key_t *need_key(int64_t log, int64_t value) {
    known_key_t wanted = {.next = batch.keys, .log = log, .value = value};
    snprintf(wanted.name, sizeof wanted.name, "%" PRIx64 " %" PRIx64, (uint64_t)log,
             (uint64_t)value);
    known_key_t *key = tb_map_get(&batch.keys_by_name, wanted.name);
    if (key)
        return key;
    key = batch.keys = TB_NEW(batch.pool, known_key_t, 1);
    *key = wanted;
    tb_map_add(&batch.keys_by_name, key);
    return key;
}

bool tb_pg_batch_find_key(const tb_index_log_t *log, int64_t value, tb_pool_t *pool,
                          tb_str_t *tool) {
    const known_key_t *key = need_key(log->id, value);
    if (key->exists && tool)
        *tool = tb_pool_copy(pool, key->tool);
    return key->exists;
}

void tb_pg_batch_add_key(const tb_index_log_t *log, int64_t value, tb_key_kind_t kind,
                         tb_str_t tool) {
    if (batch.is_rehearsal)
        return;
    known_key_t *key = need_key(log->id, value);
    key->kind = kind;
    key->tool = tb_pool_copy(batch.pool, tool);
    key->exists = key->is_changed = true;
}

/* The key itself is added next. */
void tb_pg_batch_add_carried(const tb_index_log_t *log, int64_t value) {
    if (!batch.is_rehearsal)
        need_key(log->id, value)->is_carried = true;
}

void tb_pg_batch_begin_rehearsal(void) {
    batch.is_rehearsal = true;
    batch.pool = tb_pool_new();
    for (size_t i = 0; i < COLUMN_COUNT; i++)
        batch.columns[i].type = types_other_than_int[i] ? types_other_than_int[i] : TB_PG_INT;
}

void tb_pg_batch_end_rehearsal(void) {
    static const tb_pg_statement_t fetch = {
        .sql = "SELECT log, key, tool FROM unnest($1, $2) AS wanted (log, key), LATERAL ("
               "  SELECT tool FROM index_keys WHERE log = wanted.log AND key = wanted.key"
               "  OFFSET 0) AS found"};
    batch.is_rehearsal = false;
    if (!batch.keys)
        return;
    tb_pg_array_t logs = {.type = TB_PG_INT}, values = {.type = TB_PG_INT};
    for (const known_key_t *key = batch.keys; key; key = key->next) {
        tb_pg_array_add_int(&logs, key->log);
        tb_pg_array_add_int(&values, key->value);
    }
    tb_pg_params_t params = {0};
    tb_pg_add_array(&params, &logs);
    tb_pg_add_array(&params, &values);
    PGresult *result = tb_pg_index_run(&fetch, &params);
    for (int row = 0; row < PQntuples(result); row++) {
        known_key_t *key = need_key(tb_pg_int(result, row, 0), tb_pg_int(result, row, 1));
        key->exists = true;
        key->tool = tb_pool_copy(batch.pool, tb_pg_str(result, row, 2));
    }
    PQclear(result);
    tb_pg_array_free(&logs);
    tb_pg_array_free(&values);
}

/* ---- Rows ---- */

void tb_pg_batch_add_item(const tb_index_log_t *log, const tb_index_item_t *item, tb_str_t text) {
    if (batch.is_rehearsal)
        return;
    tb_terms_t terms = {0};
    tb_terms_add_text(&terms, text);
    tb_terms_add_filters(&terms, item->tool, tb_conversation_id_client(tb_str(log->name)),
                         tb_str(log->name));
    tb_terms_add_time(&terms, item->time);
    tb_buf_t array = {0};
    tb_terms_put(&terms, &array);
    ADD_INTS(ITEM_LOG, log->id, item->offset, item->ordinal, item->turn, item->time, item->kind);
    add_bytes(ITEM_TOOL, item->tool);
    add_bytes(ITEM_WORDS, tb_buf_str(&terms.words));
    tb_pg_array_add_text(&batch.columns[ITEM_TERMS], tb_buf_str(&array));
    tb_buf_free(&array);
    tb_terms_free(&terms);
}

void tb_pg_batch_add_failure(const tb_index_log_t *log, const tb_index_failure_t *failure) {
    if (batch.is_rehearsal)
        return;
    ADD_INTS(FAILURE_LOG, log->id, failure->turn, failure->code, failure->time);
    add_bytes(FAILURE_MODEL, failure->model);
    add_bytes(FAILURE_KIND, failure->kind);
    add_bytes(FAILURE_MESSAGE, failure->message);
}

void tb_pg_batch_add_model(const tb_index_log_t *log, tb_str_t model) {
    const int64_t hash = tb_index_hash(model);
    if (!batch.is_rehearsal)
        ADD_INTS(MODEL_LOG, log->id, hash);
}

void tb_pg_batch_set_first_words(const tb_index_log_t *log, tb_str_t words) {
    (void)log;
    if (!batch.is_rehearsal)
        batch.first_words = tb_pool_copy(batch.pool, words);
}

void tb_pg_batch_add_log(const tb_index_log_t *log, int64_t known, int64_t change) {
    ADD_INTS(LOG_ID, log->id, known, change, log->offset, log->turns, log->failed_turns, log->cost,
             log->first_used, log->last_used, log->bad_lines);
    if (batch.first_words.ptr)
        add_bytes(LOG_FIRST_WORDS, batch.first_words);
    else
        tb_pg_array_add_null(&batch.columns[LOG_FIRST_WORDS]);
    add_bytes(LOG_MODEL, tb_str(log->model));
    batch.first_words = (tb_str_t){0};
}

size_t tb_pg_batch_store(void) {
    static const tb_pg_statement_t store = {
        "SELECT index_store($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15, $16,"
        " $17, $18, $19, $20, $21, $22, $23, $24, $25, $26, $27, $28, $29, $30, $31, $32, $33,"
        " $34, $35)",
        TB_PG_LONG_TIME_LIMIT};
    for (const known_key_t *key = batch.keys; key; key = key->next) {
        if (!key->is_changed)
            continue;
        ADD_INTS(KEY_LOG, key->log, key->value, key->kind);
        tb_pg_array_add_bool(&batch.columns[KEY_IS_CARRIED], key->is_carried);
        add_bytes(KEY_TOOL, key->tool);
    }
    tb_pg_params_t params = {0};
    for (size_t i = 0; i < COLUMN_COUNT; i++)
        tb_pg_add_array(&params, &batch.columns[i]);
    PGresult *result = batch.columns[LOG_ID].count > 0 ? tb_pg_index_run(&store, &params) : NULL;
    const size_t stored = result ? (size_t)tb_pg_int(result, 0, 0) : 0;
    PQclear(result);
    for (size_t i = 0; i < COLUMN_COUNT; i++)
        tb_pg_array_free(&batch.columns[i]);
    tb_map_clear(&batch.keys_by_name);
    tb_pool_free(batch.pool);
    memset(&batch, 0, sizeof batch);
    return stored;
}
