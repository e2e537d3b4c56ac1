/* A read-only view of a history, for everything that reads it for people: the index, the pages of a
 * conversation, export and verify. A log is reached by its name (history/layout.h) and a byte
 * offset. No path or descriptor shows here, since a database may stand behind the same calls.
 *
 * A reader takes no lock and changes nothing, so the log worker may append at any time. The last
 * line may therefore be incomplete (`has_newline` is false), or not synced yet. All calls block. */
#pragma once

#include "conf/conf.h"
#include "history/chain.h"
#include "history/layout.h"
#include "history/line_reader.h"
#include "store/spending_table.h"
#include "store/spool.h"

typedef struct tb_reader tb_reader_t;

/* On failure these return NULL and fill `err`. errno is ENOENT if there is no such history.
 * The first is for a command's -c FILE, and reads only the settings that say where that is. */
tb_reader_t *tb_reader_open_conf_file(const char *conf_path, tb_err_t *err);
tb_reader_t *tb_reader_open_dir(const char *dir, tb_err_t *err);
/* For the files of an archive, which `place` names. Takes over `spool`. */
TB_NOT_NULL tb_reader_t *tb_reader_open_spool(tb_spool_t *spool, const char *place);
/* Accepts NULL. Close its listings and its logs first. */
void tb_reader_close(tb_reader_t *reader);
const char *tb_reader_place(const tb_reader_t *reader); /* Names the history in a message. */
/* From now on a database is read as it is at this moment, until this is called again. Files have no
 * snapshot, and are read as before. */
bool tb_reader_take_snapshot(const tb_reader_t *reader, tb_err_t *err);
/* The pid file of the instance on this machine that may be using the history. False if none is. */
bool tb_reader_find_instance(const tb_reader_t *reader, char pid_file[TB_PATH_SIZE]);

/* ---- Listing the logs ---- */

typedef struct {
    char name[TB_LOG_NAME_SIZE];
    off_t size;
    tb_ms_t changed; /* In UTC, since 1970. */
} tb_log_info_t;

typedef enum {
    TB_LISTED_LOG,
    TB_LISTED_FAILURE, /* `err` names a part that cannot be read. The listing can go on. */
    TB_LISTED_END,
} tb_listed_t;

typedef struct tb_log_listing tb_log_listing_t;

/* Lists the logs of all clients, the router's too, in no particular order. */
TB_NOT_NULL tb_log_listing_t *tb_reader_list(const tb_reader_t *reader);
tb_listed_t tb_log_listing_next(tb_log_listing_t *listing, tb_log_info_t *info, tb_err_t *err);
void tb_log_listing_close(tb_log_listing_t *listing); /* Accepts NULL. */

/* Describes one log without opening it. errno is ENOENT if there is no such log. */
bool tb_reader_find_log(const tb_reader_t *reader, const char *name, tb_log_info_t *info,
                        tb_err_t *err);

/* ---- Reading a log, or the checkpoints ---- */

typedef struct tb_log_view tb_log_view_t;

/* On failure these return NULL and fill `err`. errno is ENOENT if there is no such log, which
 * includes a name that no log can have. Lines are read from offset 0 at first. */
tb_log_view_t *tb_reader_open_log(const tb_reader_t *reader, const char *name, tb_err_t *err);
tb_log_view_t *tb_reader_open_checkpoints(const tb_reader_t *reader, tb_err_t *err);
void tb_log_view_close(tb_log_view_t *view); /* Accepts NULL, and leaves errno as it is. */

const char *tb_log_view_place(const tb_log_view_t *view); /* For "PLACE:LINE: ..." in a message. */
/* These two are as of the opening, or of the last refresh that found the log grown. */
off_t tb_log_view_size(const tb_log_view_t *view);
tb_ms_t tb_log_view_changed(const tb_log_view_t *view);

typedef enum {
    TB_VIEW_SAME,
    TB_VIEW_GROWN,    /* The view has the new size, and reading can go on. */
    TB_VIEW_REPLACED, /* Repaired, rewritten or shortened. Open it again, and read from 0. */
    TB_VIEW_GONE,
    TB_VIEW_UNKNOWN, /* The database cannot be reached. The view stays as it was. */
} tb_view_change_t;

/* Says what has become of the log. It reads none of its bytes. */
tb_view_change_t tb_log_view_refresh(tb_log_view_t *view);

#define TB_ACTIVE_SERVERS_MAX 256

/* What the replicas that share a log's store are doing. All 0 for any other store. */
typedef struct {
    bool is_shared;
    bool may_run_own_turn; /* The conversation is held, or its log has grown beyond the view. */
    size_t server_count;
    uint32_t servers[TB_ACTIVE_SERVERS_MAX]; /* The numbers of those that run (marks.h). */
} tb_log_activity_t;

bool tb_log_view_activity(const tb_log_view_t *view, tb_log_activity_t *activity, tb_err_t *err);

/* The next line is read from `offset`, where a line must start, and gets the number
 * `lines_before` + 1. To wait for the rest of an incomplete line, seek back to its start. */
void tb_log_view_seek(tb_log_view_t *view, off_t offset, uint64_t lines_before);
/* As tb_line_reader_next. `line->raw` is empty once the view's size is reached. */
bool tb_log_view_next_line(tb_log_view_t *view, tb_line_t *line, tb_err_t *err);
/* After that failed with EFBIG. Returns where the next line starts, or -1 if the long line has no
 * end yet. */
off_t tb_log_view_skip_line(tb_log_view_t *view);
void tb_log_view_rest(tb_log_view_t *view); /* As tb_line_reader_rest. */
/* As tb_torn_read (torn.h), for the line that was just read. */
bool tb_log_view_read_torn(tb_log_view_t *view, const tb_line_t *line, const tb_chain_t *chain,
                           tb_buf_t *torn, tb_err_t *err);
/* Appends exactly `len` bytes from `offset` to `out`. It fails if the log does not have them all.
 * The place of the next line does not change. */
bool tb_log_view_read(tb_log_view_t *view, off_t offset, size_t len, tb_buf_t *out, tb_err_t *err);

/* Appends the last sound checkpoint to `line`, without its newline, if there is one. */
bool tb_reader_last_checkpoint(const tb_reader_t *reader, tb_buf_t *line, tb_err_t *err);
/* The newest checkpoint that the history remembers having written, apart from the checkpoints
 * themselves. Its seq is 0 if it remembers none. */
tb_chain_t tb_reader_newest_checkpoint(const tb_reader_t *reader);

typedef enum {
    TB_NEWER_LINES_UNKNOWN, /* Only the running instance knows, as with files. */
    TB_NEWER_LINES_PENDING, /* Some replica has yet to write their checkpoint. */
    TB_NEWER_LINES_FOREIGN,
} tb_newer_lines_t;

/* What to make of any lines that a log has now beyond its newest checkpoint. */
tb_newer_lines_t tb_reader_newer_lines(const tb_reader_t *reader, const char *name);

/* ---- Everything else, for a backup ---- */

/* Gives, in place of the next log, the name that the next part of the history has in an archive
 * (history/files.h). It may be of any kind, also a foreign one. */
tb_listed_t tb_log_listing_next_file(tb_log_listing_t *listing, char name[PATH_MAX], tb_err_t *err);
/* Opens a part by that name, as tb_reader_open_log does. */
tb_log_view_t *tb_reader_open_file(const tb_reader_t *reader, const char *name, tb_err_t *err);
/* Appends all of a part to `out`. One that does not exist counts as empty. */
bool tb_reader_read_file(const tb_reader_t *reader, const char *name, size_t max, tb_buf_t *out,
                         tb_err_t *err);

/* ---- Spending ---- */

/* What has been spent up to now. If no instance runs, open reservations count as spent, as they
 * will after the next start. The caller frees the table. NULL after a failure. */
tb_spending_table_t *tb_reader_spending(const tb_reader_t *reader, tb_err_t *err);
