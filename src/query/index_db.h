/* The index of a history, in SQLite. All of its SQL is behind this header. indexer.h fills it.
 *
 * An item is a message, a call or a result. The index has each item's words and its place in the
 * log, but not its text, which is read from the log when it is shown.
 *
 * Logs are grouped into shards of about 16 MiB, and all that holds any text is in tables of that
 * shard alone. The reason is erasure. A deleted row leaves its words in FTS5's segments, and may
 * leave copies in the unused parts of pages. A dropped table leaves nothing, since SQLite zeroes
 * its pages. So a log is forgotten by dropping its shard, whose other logs are then read again.
 *
 * A process has one index. After the first failure every call does nothing, until tb_index_commit
 * reports it. */
#pragma once

#include "core/clock.h"
#include "core/err.h"
#include "core/pool.h"
#include "history/layout.h"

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

typedef struct {
    int64_t id, shard; /* The shard is 0 until the log is first read. */
    char name[TB_LOG_NAME_SIZE];
    int64_t size, changed; /* When it was last read. */
    int64_t offset;        /* The lines before this are in the index. */
    int64_t tail_hash;     /* Of the bytes just before `offset`. */
    int64_t turns, failed_turns, cost, first_used, last_used, bad_lines;
    bool has_first_words;
    char model[256];
} tb_index_log_t;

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
/* How many logs have lines that could not be read, and the name of one. */
int64_t tb_index_bad_logs(char name[TB_LOG_NAME_SIZE]);

/* ---- Adding to a log ---- */

typedef struct {
    int64_t offset, ordinal; /* The line, and the item's position among that line's. */
    int64_t turn; /* A turn of the Rust original has no number, so this is its place, negated. */
    tb_ms_t time;
    int64_t kind;
    tb_str_t tool;
} tb_index_item_t;

typedef struct {
    int64_t offset, turn, code;
    tb_ms_t time;
    tb_str_t model, kind, message;
} tb_index_failure_t;

/* A key is a hash by which an item is known when it comes again. */
typedef enum {
    TB_KEY_OTHER,
    TB_KEY_PERSON,       /* Of a user's message. */
    TB_KEY_ANSWER,       /* Of what a model gave in this log. */
    TB_KEY_SHORT_ANSWER, /* Likewise, but so common that another model may have said it too. */
} tb_key_kind_t;

void tb_index_add_item(const tb_index_log_t *log, const tb_index_item_t *item, tb_str_t text);
void tb_index_add_failure(const tb_index_log_t *log, const tb_index_failure_t *failure);
void tb_index_add_model(const tb_index_log_t *log, tb_str_t model);
void tb_index_set_first_words(const tb_index_log_t *log, tb_str_t words);
void tb_index_add_key(const tb_index_log_t *log, int64_t key, tb_key_kind_t kind, tb_str_t tool);
/* Puts the key's tool in `pool`, unless `tool` is NULL. */
bool tb_index_find_key(const tb_index_log_t *log, int64_t key, tb_pool_t *pool, tb_str_t *tool);
/* Notes that the log holds an answer with this key which no model gave in it. */
void tb_index_add_carried(const tb_index_log_t *log, int64_t key);
int64_t tb_index_hash(tb_str_t bytes); /* 60 bits of SHA-256. */

/* ---- Reading ---- */

/* A place in a list, which is in falling order of these two. */
typedef struct {
    int64_t major, minor;
} tb_index_place_t;

/* An empty string does not filter. Each list uses the members that its request has. */
typedef struct {
    tb_str_t client, conversation, model, text, tool;
    tb_ms_t since, before;
    bool only_failed;
    tb_index_place_t after;
    size_t limit;
} tb_index_filter_t;

typedef struct {
    tb_index_place_t place;
    tb_index_log_t log;
    tb_str_t first_words;       /* In a list of conversations. */
    tb_index_item_t item;       /* In a search. */
    tb_index_failure_t failure; /* In a list of failures. */
} tb_index_row_t;

/* Each fills at most `filter->limit` rows, and returns how many. Strings are in `pool`. */
typedef size_t tb_index_list_t(tb_pool_t *pool, const tb_index_filter_t *filter,
                               tb_index_row_t *rows);
tb_index_list_t tb_index_conversations, tb_index_search, tb_index_failures, tb_index_forks;
