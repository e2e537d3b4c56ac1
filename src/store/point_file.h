/* A log's saved point (history/saved_point.h) on disk, in PATH.point beside the log. To the
 * engine's state it adds where each named line is in the file, and that line's hash.
 *
 * The file is never synced, and is checked whenever it is read: against its own hash, against the
 * log, and against the log's newest checkpoint. One that fails a check is not used. */
#pragma once

#include "history/saved_point.h"
#include "store/logfile.h"

#define TB_POINT_FILE_MAX (64 * TB_MIB)

typedef struct {
    uint64_t line;
    uint64_t offset, len; /* With the line's end. */
    char hash[32];        /* The first half of it, with no NUL. */
} tb_line_place_t;

/* Starts as {0}, which is no point. */
typedef struct {
    tb_log_position_t position;
    tb_line_place_t *places; /* In rising order. */
    size_t place_count;
    tb_buf_t state;
} tb_point_file_t;

static inline bool tb_point_file_exists(const tb_point_file_t *point) {
    return point->position.tip.lines > 0;
}

/* Gives {0} unless the log has a point that fits it. `checkpoint` is the log's newest entry. */
tb_point_file_t tb_point_file_read(const char *log_path, const tb_log_tip_t *checkpoint);
/* A log that expects `checkpoint`, and is read from its point if it has one that fits. */
tb_logfile_t *tb_logfile_new_at_point(const char *log_path, const tb_log_tip_t *checkpoint);
bool tb_point_file_write(const tb_point_file_t *point, const char *log_path); /* Sets errno. */
void tb_point_file_free(tb_point_file_t *point);                              /* Leaves {0}. */
/* Removes the point of a log, and that of its router's log, which depends on it. */
void tb_point_file_remove(const char *log_path);

/* A point that has only its numbers of lines so far. The caller finds the places. */
tb_point_file_t tb_point_file_begin(const tb_saved_point_t *saved);
/* Copies the first places from an earlier point. True if all others come after that point. */
bool tb_point_file_follow(tb_point_file_t *point, const tb_point_file_t *last, size_t *copied);
void tb_point_file_encode(const tb_point_file_t *point, tb_buf_t *out); /* `out` is empty. */
/* `point` is {0}, and must be freed after a failure too. */
bool tb_point_file_decode(tb_str_t bytes, tb_point_file_t *point);

/* Appends the point as the server gets it (point_message.h). */
void tb_point_file_put_message(const tb_point_file_t *point, tb_buf_t *out);
/* Appends about a MiB of the named lines to `out`, each with one newline, leaving out the first
 * `after`. False if the log does not have them as the point says. */
bool tb_point_file_read_lines(const tb_point_file_t *point, const char *log_path, size_t after,
                              tb_buf_t *out);
/* Whether the last line before `tip->bytes` in the file `fd` has the tip's hash. */
bool tb_log_has_tip(int fd, const tb_log_tip_t *tip);
