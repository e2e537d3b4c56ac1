/* The index (index_db.h) of a history in files, in SQLite. All of its SQL is behind this header.
 *
 * Logs are grouped into shards of about 16 MiB, and all that holds any text is in tables of that
 * shard alone. The reason is erasure. A deleted row leaves its words in FTS5's segments, and may
 * leave copies in the unused parts of pages. A dropped table leaves nothing, since SQLite zeroes
 * its pages. So a log is forgotten by dropping its shard, whose other logs are then read again.
 *
 * A process has one index. After the first failure every call does nothing, until tb_index_commit
 * reports it. */
#pragma once

#include "query/index_db.h"

/* ---- The files ---- */

typedef enum {
    TB_INDEX_OK,
    TB_INDEX_IN_USE,  /* By another process. */
    TB_INDEX_DAMAGED, /* Or deleted, or of another version. tb_index_delete makes way for a new one.
                       */
    TB_INDEX_UNWRITABLE,
} tb_index_result_t;

/* Opens the index in `history_dir`, or an empty one in memory if that is NULL. */
tb_index_result_t tb_index_open(const char *history_dir, tb_err_t *err);
bool tb_index_is_open(void);
bool tb_index_is_locked(void);   /* By us. That lasts after an open which found it unusable. */
bool tb_index_was_touched(void); /* Whether anyone else has changed or removed its file. */
void tb_index_close(void);
bool tb_index_delete(tb_err_t *err); /* Needs the lock. Closes the index too. */
/* Ends the transaction that the first change began. After a failure, no change is kept. */
tb_index_result_t tb_index_commit(tb_err_t *err);

/* ---- Room ---- */

/* The logs come first. On a disk that is nearly full, the index gives way: it starts afresh without
 * the messages' words, which are nearly all of its size. It then serves no search and finds no
 * fork, but still lists conversations and failures. */
bool tb_index_has_words(void);
bool tb_index_must_give_way(void);
tb_index_result_t tb_index_give_way(const char *history_dir, tb_err_t *err);
bool tb_index_may_have_words_again(void); /* Once it is deleted, a new one has them. */
/* False if the index should not grow: it must give way, or it has `max_mib` (unless 0). */
bool tb_index_has_room(uint32_t max_mib, tb_err_t *err);

/* ---- Logs ---- */

/* Notes that a log may have lines to read, or be gone. It is then called due. */
void tb_index_mark_due(const char *name);
/* The same, unless the log was read at this size and time. Returns its id. */
int64_t tb_index_note_listed(const char *name, int64_t size, tb_ms_t changed);
/* Marks as due each log whose id is not set in `listed`, which has a byte for each id. */
void tb_index_mark_unlisted(tb_str_t listed);
bool tb_index_next_due(tb_index_log_t *log);
/* The due log with the next higher id than `log`'s, of those that have something in the index. */
bool tb_index_next_due_by_id(tb_index_log_t *log);
int64_t tb_index_due_count(void);
bool tb_index_find_log(const char *name, tb_index_log_t *log);
/* Call it before adding to a log. Gives the log a shard, if it has none. */
void tb_index_begin_log(tb_index_log_t *log);
void tb_index_save_log(const tb_index_log_t *log, bool is_due);
/* Forgets all that was read from the log. The logs of its shard become due from their start. */
void tb_index_forget(const tb_index_log_t *log);
void tb_index_remove_log(const tb_index_log_t *log); /* Forgets it first. */
int64_t tb_index_bad_logs(char name[TB_LOG_NAME_SIZE]);

/* ---- As the members of tb_index_t with these names ---- */

void tb_index_add_item(const tb_index_log_t *log, const tb_index_item_t *item, tb_str_t text);
void tb_index_add_failure(const tb_index_log_t *log, const tb_index_failure_t *failure);
void tb_index_add_model(const tb_index_log_t *log, tb_str_t model);
void tb_index_set_first_words(const tb_index_log_t *log, tb_str_t words);
void tb_index_add_key(const tb_index_log_t *log, int64_t key, tb_key_kind_t kind, tb_str_t tool);
bool tb_index_find_key(const tb_index_log_t *log, int64_t key, tb_pool_t *pool, tb_str_t *tool);
void tb_index_add_carried(const tb_index_log_t *log, int64_t key);
tb_index_list_t tb_index_conversations, tb_index_search, tb_index_failures, tb_index_forks;
