#include "query/index_log.h"

#include "core/log.h"
#include "query/index_line.h"

#include <errno.h>

/* A line ends with the hash of the line before it, so these bytes stand for all earlier lines. */
#define TAIL_SIZE 256

static int64_t hash_of_tail(tb_log_view_t *view, int64_t end) {
    const int64_t start = end > TAIL_SIZE ? end - TAIL_SIZE : 0;
    tb_buf_t bytes = {0};
    tb_err_t unused;
    const int64_t hash = tb_log_view_read(view, start, (size_t)(end - start), &bytes, &unused)
                             ? tb_index_hash(tb_buf_str(&bytes))
                             : -1;
    tb_buf_free(&bytes);
    return hash;
}

static bool was_rewritten(const tb_index_log_t *log, tb_log_view_t *view) {
    return (tb_log_view_size(view) == log->size && tb_log_view_changed(view) != log->changed) ||
           hash_of_tail(view, log->offset) != log->tail_hash;
}

static void start_afresh(tb_index_log_t *log) {
    tb_index_forget(log);
    tb_index_log_t fresh = {.id = log->id};
    memcpy(fresh.name, log->name, sizeof fresh.name);
    *log = fresh;
}

/* True if it stopped for the budget. */
static bool read_lines(tb_index_log_t *log, tb_log_view_t *view, int64_t budget) {
    const int64_t end = log->offset + budget;
    /* Only the first line's number matters, since that line may start with a byte order mark. */
    tb_log_view_seek(view, log->offset, log->offset > 0);
    while (log->offset < end) {
        tb_line_t line;
        tb_err_t err;
        if (!tb_log_view_next_line(view, &line, &err)) {
            const off_t next = errno == EFBIG ? tb_log_view_skip_line(view) : -1;
            log->bad_lines++;
            if (next < 0)
                return false;
            tb_log(TB_WARN,
                   "%s has a line at byte %lld that is too long to be searched; raise "
                   "max_memory_mib, and delete the index",
                   tb_log_view_place(view), (long long)log->offset);
            log->offset = next;
            continue;
        }
        if (line.raw.len == 0)
            return false;
        if (!line.is_blank && !tb_index_line(log, &line)) {
            if (!line.has_newline)
                return false; /* It is being written, or a crash has torn it. */
            log->bad_lines++;
        }
        log->offset = line.offset + (int64_t)line.raw.len;
    }
    return true;
}

int64_t tb_index_read_log(const tb_reader_t *reader, tb_index_log_t *log, int64_t budget) {
    tb_err_t unused;
    tb_log_view_t *view = tb_reader_open_log(reader, log->name, &unused);
    if (!view && errno == ENOENT) {
        tb_index_remove_log(log);
        return 0;
    }
    if (!view) {
        start_afresh(log);
        log->bad_lines = 1;
        tb_index_save_log(log, false);
        return 0;
    }
    if (log->offset == 0 || was_rewritten(log, view)) {
        /* A shard need not be dropped for a log that has given it nothing. */
        if (log->offset == 0)
            log->shard = 0;
        start_afresh(log);
    }
    const int64_t start = log->offset;
    log->size = tb_log_view_size(view);
    log->changed = tb_log_view_changed(view);
    tb_index_begin_log(log);
    const bool has_more = read_lines(log, view, budget);
    if (!log->last_used)
        log->first_used = log->last_used = log->changed;
    log->tail_hash = hash_of_tail(view, log->offset);
    tb_index_save_log(log, has_more);
    tb_log_view_close(view);
    return log->offset - start;
}
