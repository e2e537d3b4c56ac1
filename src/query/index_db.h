/* The index of a history. It is derived from the logs, and is kept where they are: in SQLite for a
 * history in files (index_files.c), and otherwise in the history's database (index_postgres.c).
 * indexer.h decides when it is filled, and index_line.h with what.
 *
 * An item is a message, a call or a result. The index has each item's words and its place in the
 * log. Its text is read from the log when it is shown. A process has one index. */
#pragma once

#include "core/clock.h"
#include "core/err.h"
#include "core/pool.h"
#include "history/layout.h"
#include "history/record.h"

/* ---- What it holds ---- */

/* In a database, each `offset` below counts lines in place of bytes. */
typedef struct {
    int64_t id, shard; /* Only SQLite has shards. 0 until the log is first read. */
    char name[TB_LOG_NAME_SIZE];
    int64_t size, changed; /* When it was last read. */
    int64_t offset;        /* The lines before this are in the index. */
    int64_t tail_hash;     /* Of the bytes just before `offset`. */
    int64_t turns, failed_turns, cost, first_used, last_used, bad_lines;
    bool has_first_words;
    char model[256];
} tb_index_log_t;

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

/* ---- The index itself ---- */

typedef enum {
    TB_INDEX_UP_TO_DATE,
    TB_INDEX_BEHIND, /* The next step may follow at once. */
    TB_INDEX_BUSY,   /* Another process is in the way, for now. */
    TB_INDEX_STUCK,
    TB_INDEX_AWAY,   /* The database cannot be reached, which the log worker reports. */
    TB_INDEX_ENDING, /* This worker has to be replaced. */
} tb_index_progress_t;

/* A `cause` outlasts the call, and is filled whenever something goes wrong. */
typedef struct {
    /* It learns of changes from the checkpoints, so a request first has one written. */
    bool follows_checkpoints;
    void (*start_in_worker)(void); /* These two may be NULL. */
    void (*note_request)(void);
    /* Reads on in the logs, for a fraction of a second. */
    tb_index_progress_t (*step)(bool is_for_request, tb_err_t *cause);
    /* As tb_indexer_remove. NULL if an erasure does that itself. */
    bool (*remove)(const char *const *ids, size_t count, tb_err_t *cause);
    void (*close)(void);

    /* For index_line.h, during a step. */
    bool (*has_words)(void);
    void (*add_item)(const tb_index_log_t *log, const tb_index_item_t *item, tb_str_t text);
    void (*add_failure)(const tb_index_log_t *log, const tb_index_failure_t *failure);
    void (*add_model)(const tb_index_log_t *log, tb_str_t model);
    void (*set_first_words)(const tb_index_log_t *log, tb_str_t words);
    void (*add_key)(const tb_index_log_t *log, int64_t key, tb_key_kind_t kind, tb_str_t tool);
    /* Puts the key's tool in `pool`, unless `tool` is NULL. */
    bool (*find_key)(const tb_index_log_t *log, int64_t key, tb_pool_t *pool, tb_str_t *tool);
    /* Notes that the log holds an answer with this key which no model gave in it. */
    void (*add_carried)(const tb_index_log_t *log, int64_t key);

    /* For an answer, after a step. After a failure these find nothing, until `end_reading`. */
    bool (*is_open)(void);
    tb_index_list_t *conversations, *search, *failures, *forks;
    /* The line of a match. The caller frees it. NULL if the log has just changed or gone. */
    const tb_record_t *(*read_record)(const tb_index_log_t *log, int64_t offset);
    int64_t (*due_count)(void); /* Of the logs that have lines to read. */
    /* How many logs have lines that could not be read, and the name of one. */
    int64_t (*bad_logs)(char name[TB_LOG_NAME_SIZE]);
    const char *(*unlisted)(void); /* Why some logs could not be listed, or "". May be NULL. */
    /* UP_TO_DATE if the answer is sound, and BEHIND if it has to wait for a new index. */
    tb_index_progress_t (*end_reading)(tb_err_t *cause);
} tb_index_t;

extern const tb_index_t tb_index_of_files, tb_index_in_postgres;

TB_NOT_NULL const tb_index_t *tb_index(void); /* The one for this process's history. */
