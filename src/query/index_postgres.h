/* What the files of the index in PostgreSQL share. Its tables and functions are in
 * store/postgres/schema/70-index.sql and 71-index-lists.sql. */
#pragma once

#include "query/index_db.h"
#include "store/postgres/connection.h"

/* ---- index_postgres.c ---- */

#define TB_PG_LOG_COLUMNS                                                                          \
    "l.id, l.name, l.bytes, l.lines, l.turns, l.failed_turns, l.cost, l.first_used, "              \
    "l.last_used, l.bad_lines, l.model, l.first_words"
#define TB_PG_LOG_COLUMN_COUNT 12

/* After a failure this returns NULL, which libpq takes for no rows, until the step or the answer
 * ends. */
PGresult *tb_pg_index_run(const tb_pg_statement_t *statement, const tb_pg_params_t *params);
void tb_pg_index_read_log(const PGresult *result, int row, tb_index_log_t *log);

/* ---- index_postgres_batch.c: gathers what a step adds, and stores it in one statement ---- */

/* Lines are first rehearsed, which adds nothing, but shows which keys they ask for. */
void tb_pg_batch_begin_rehearsal(void);
void tb_pg_batch_end_rehearsal(void); /* Fetches those keys, in one statement. */
/* Follows the lines of each log. `known` is its offset before them, and `change` is the last row
 * of unindexed_changes that they cover, or 0. */
void tb_pg_batch_add_log(const tb_index_log_t *log, int64_t known, int64_t change);
size_t tb_pg_batch_store(void); /* Empties the batch. Returns how many logs were stored. */

/* As the members of tb_index_t with these names. */
void tb_pg_batch_add_item(const tb_index_log_t *log, const tb_index_item_t *item, tb_str_t text);
void tb_pg_batch_add_failure(const tb_index_log_t *log, const tb_index_failure_t *failure);
void tb_pg_batch_add_model(const tb_index_log_t *log, tb_str_t model);
void tb_pg_batch_set_first_words(const tb_index_log_t *log, tb_str_t words);
void tb_pg_batch_add_key(const tb_index_log_t *log, int64_t value, tb_key_kind_t kind,
                         tb_str_t tool);
bool tb_pg_batch_find_key(const tb_index_log_t *log, int64_t value, tb_pool_t *pool,
                          tb_str_t *tool);
void tb_pg_batch_add_carried(const tb_index_log_t *log, int64_t value);

/* ---- index_postgres_read.c: likewise ---- */

tb_index_list_t tb_pg_index_conversations, tb_pg_index_search, tb_pg_index_failures,
    tb_pg_index_forks;
const tb_record_t *tb_pg_index_read_record(const tb_index_log_t *log, int64_t offset);
int64_t tb_pg_index_due_count(void);
int64_t tb_pg_index_bad_logs(char name[TB_LOG_NAME_SIZE]);
