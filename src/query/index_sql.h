/* What the three files behind index_sqlite.h share. */
#pragma once

#include "core/buf.h"
#include "query/index_sqlite.h"

#include <sqlite3.h>

/* An item's id is its time, shifted by this, so that FTS5's own order is that of time. */
#define TB_ITEM_TIME_SHIFT 12
#define TB_FIRST_WORDS_OFFSET INT64_C(-1) /* In the table of notes. */

#define TB_LOG_COLUMNS                                                                             \
    "l.id, l.shard, l.name, l.size, l.changed, l.offset, l.tail_hash, l.turns, l.failed_turns, "   \
    "l.cost, l.first_used, l.last_used, l.bad_lines, l.has_first_words, l.model"
#define TB_LOG_COLUMN_COUNT 15

/* In `sql`, which must be a literal, each # stands for the shard's number. `types` has a letter for
 * each further argument: i for an int64_t, and s for a tb_str_t, which must outlive the statement's
 * use. Step the result with tb_sql_next until that is false, or else pass it to tb_sql_stop. */
sqlite3_stmt *tb_sql_query(int64_t shard, const char *sql, const char *types, ...);
bool tb_sql_next(sqlite3_stmt *statement);
void tb_sql_stop(sqlite3_stmt *statement);
int64_t tb_sql_number(sqlite3_stmt *statement); /* The first row's first column, or 0. */
/* Runs a change, in the transaction. Returns the number of rows that it changed. */
int tb_sql_change(int64_t shard, const char *sql, const char *types, ...);
int64_t tb_sql_last_id(void);
void tb_sql_script(int64_t shard, const char *sql);                 /* Several changes. */
tb_str_t tb_sql_text(sqlite3_stmt *statement, int column);          /* Until the next step. */
void tb_sql_read_log(sqlite3_stmt *statement, tb_index_log_t *log); /* From TB_LOG_COLUMNS. */

/* A search's filters are words too, in a column of their own. Appends the word for one. */
void tb_sql_put_tag(tb_buf_t *out, char kind, tb_str_t value);
/* Items' words wait in memory until this is called. */
void tb_sql_write_words(void);
