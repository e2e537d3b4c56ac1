/* Reads a log from the database in steps of about a MiB, and checks it on the way: against its hash
 * chain, and against its newest checkpoint. One statement takes a step for many logs. */
#pragma once

#include "history/files.h"
#include "history/line_reader.h"
#include "store/point_file.h"
#include "store/postgres/checkpoint_list.h"

/* Logs in one statement. Each may take a lock, and the database has room for some thousands. */
#define TB_PG_BATCH_MAX 128

typedef enum {
    TB_WALK_FROM_POSITION,
    /* The position is the server's, which has no tip. So a log that fails a check may only have
     * been replaced, and gets that status. A walk from its start then finds out. */
    TB_WALK_FROM_CHAIN,
    TB_WALK_FROM_ENTRY, /* After the lines that the log's newest checkpoint covers. */
    TB_WALK_FROM_POINT, /* After its saved point, if it has one that fits; or from its start. */
} tb_pg_walk_start_t;

typedef struct {
    uint64_t number; /* Of the last line that has been passed. Blank lines count. */
    tb_chain_t chain;
    tb_log_tip_t tip;
} tb_pg_position_t;

typedef struct tb_pg_walk tb_pg_walk_t;

struct tb_pg_walk {
    char name[TB_LOG_NAME_SIZE];
    tb_pg_walk_start_t start;
    tb_pg_position_t at;
    uint64_t log_id; /* 0 while it is not known, or if there is no such log. */
    uint64_t hold;   /* Unless this is 0, a step first takes the conversation. */
    /* Optional. Borrows each line once it has been checked, and `at` has passed it. */
    void (*take_line)(tb_pg_walk_t *walk, const tb_line_t *line);

    /* What the last step has found. */
    tb_log_status_t status;
    tb_err_t cause;
    bool had_no_room; /* Other logs filled the result. The status is MORE. */
    uint64_t last_number;
    tb_pg_entry_t entry;
    bool has_foreign_lines; /* Beyond its entry, and no replica has appended them. */
    tb_point_file_t point;  /* That the step has skipped to. The caller frees it. */
};

/* How errors name a log. */
typedef struct {
    char text[TB_FILE_PATH_SIZE + 16];
} tb_pg_log_place_t;

tb_pg_log_place_t tb_pg_log_place(const char *name);
/* The status for a statement of the session that has failed. */
tb_log_status_t tb_pg_failure_status(void);

tb_pg_position_t tb_pg_position_start(void);
void tb_pg_walk_init(tb_pg_walk_t *walk, const char *name, tb_pg_walk_start_t start);
/* Takes a step of at most TB_PG_BATCH_MAX walks, and sets each one's status. */
void tb_pg_walks_step(tb_pg_walk_t *const *walks, size_t count);
/* Takes steps until no status is MORE. A log that is LOST is read to its end too. */
void tb_pg_walks_finish(tb_pg_walk_t *walks, size_t count);
