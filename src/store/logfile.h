/* One conversation's log on disk. Only the log worker opens it, so appends never interleave. After
 * any failure the caller frees the tb_logfile_t, and the next one starts from what is on disk. */
#pragma once

#include "core/err.h"
#include "history/line_reader.h"
#include "history/log_tip.h"
#include "store/marks.h"

#define TB_REPAIR_REMEDY "restore the file, or run \"tightbeam repair\" on it"

typedef struct tb_logfile tb_logfile_t;

typedef enum {
    TB_LOG_DONE,
    TB_LOG_MORE,    /* Read again for the rest. */
    TB_LOG_DAMAGED, /* The operator must act. */
    TB_LOG_CHANGED, /* By another program, since it was read. Nothing was written. */
    TB_LOG_FAILED,
    TB_LOG_UNANSWERED, /* What the log worker was asked to store may be stored, now or later. */
    TB_LOG_LOST,       /* It lacks lines that its checkpoint has. The operator must act. */
    /* Only from a store that replicas share (protocol.h). */
    TB_LOG_BEHIND,    /* Another replica came first. Nothing was written. */
    TB_LOG_HELD,      /* Another replica holds the conversation. Nothing was read. */
    TB_LOG_REPLACED,  /* Erased or repaired since it was read. Nothing was read or written. */
    TB_LOG_HOLD_LOST, /* Another replica has taken the conversation. Nothing was written. */
    TB_LOG_AWAY,      /* The database cannot be reached. */
} tb_log_status_t;

static inline bool tb_log_status_is_of_sharing(tb_log_status_t status) {
    return status >= TB_LOG_BEHIND;
}

/* Copies `path`, and touches no file yet. A file that does not exist is an empty log. */
tb_logfile_t *tb_logfile_new(const char *path);
void tb_logfile_free(tb_logfile_t *log);

/* What is known of a directory of logs. Starts as {0}. */
typedef struct {
    bool is_stored;     /* It exists, and its own entry is synced. */
    size_t own_parents; /* How many directories above it are ours to make, and so to sync. */
} tb_log_dir_t;

/* Of the logs in one directory that share `dir`, only the first has to make and sync the
 * directory. Call this before any other use of `log`, which `dir` must outlive. */
void tb_logfile_share_dir(tb_logfile_t *log, tb_log_dir_t *dir);

/* Makes a read fail with LOST unless the file starts with the lines that `tip` stands for. Call
 * this before the first read. */
void tb_logfile_expect(tb_logfile_t *log, const tb_log_tip_t *tip);

/* What reading a log up to the end of some line has found. */
typedef struct {
    tb_log_tip_t tip;
    uint64_t file_lines; /* With the blank ones. */
    uint64_t seq;
    tb_append_id_t last_append;
} tb_log_position_t;

/* Makes the first read start at `position`. The caller has checked it against the file, and against
 * the expected tip unless that comes later. */
void tb_logfile_skip_to(tb_logfile_t *log, const tb_log_position_t *position);

/* For a log that is only inspected, and is no file. The path then only names it. */
void tb_logfile_set_source(tb_logfile_t *log, tb_line_source_t *source, void *ctx);

/* Checks about a MiB of the file and appends its lines to `out`, each with one newline, leaving out
 * the first `after` lines. A torn last append is moved to PATH.torn, but only by the next call. So
 * a caller that finds damage in the earlier lines can stop, and the file stays as it was. */
tb_log_status_t tb_logfile_read(tb_logfile_t *log, uint64_t after, tb_buf_t *out, tb_err_t *err);
/* As tb_logfile_read, but gives no lines and leaves a torn append where it is. */
tb_log_status_t tb_logfile_inspect(tb_logfile_t *log, bool *is_torn, tb_err_t *err);
tb_log_status_t tb_logfile_inspect_whole(tb_logfile_t *log, bool *is_torn, tb_err_t *err);
bool tb_logfile_is_read(const tb_logfile_t *log); /* tb_logfile_read has reached the end. */
tb_chain_t tb_logfile_chain(const tb_logfile_t *log);
uint64_t tb_logfile_synced_seq(const tb_logfile_t *log);
uint64_t tb_logfile_file_lines(const tb_logfile_t *log); /* So far, with the blank ones. */
tb_log_tip_t tb_logfile_tip(const tb_logfile_t *log);    /* Of the lines that are synced. */
/* After a failure: whether the file still has bytes that were written but not synced. */
bool tb_logfile_has_leftovers(const tb_logfile_t *log);

/* Whether `record` can be made a line. `place` names the log in the error. */
bool tb_log_check_record(const char *place, tb_str_t record, tb_err_t *err);
/* Writes `records`, one JSON object a line, after the line that `chain` names. If the request is a
 * repeat, the records that the file has already are left out. The records are not safe until
 * tb_logfile_end_sync has succeeded. */
tb_log_status_t tb_logfile_write(tb_logfile_t *log, tb_chain_t chain, tb_str_t records,
                                 tb_err_t *err);
/* Writes one record of format 2, unless the file has it already. Many may be written before one
 * sync. A writer's first follows the line that `chain` names, and each later one follows the one
 * before it; if the file ends otherwise, the status is CHANGED. A write that fails takes back all
 * that is not synced. */
tb_log_status_t tb_logfile_write_marked(tb_logfile_t *log, tb_chain_t chain, tb_append_id_t id,
                                        tb_str_t record, tb_err_t *err);

/* ---- Syncs. The caller makes them, so that those of many logs can overlap. It makes no other use
 * of the log meanwhile. `error` is 0, or the errno of one that failed. ---- */

const char *tb_logfile_path(const tb_logfile_t *log);
/* After a write: returns the descriptor to sync, and says whether the file's entry in its directory
 * must be synced too. A failure takes back all that is not synced. */
int tb_logfile_begin_sync(const tb_logfile_t *log, bool *needs_entry);
bool tb_logfile_end_sync(tb_logfile_t *log, int error, tb_err_t *err);

/* The first read syncs the file and its entry itself, unless these two have succeeded before it.
 * Returns the descriptor to sync, or -1 if there is none. */
int tb_logfile_begin_load_sync(tb_logfile_t *log);
void tb_logfile_end_load_sync(tb_logfile_t *log, int error);
