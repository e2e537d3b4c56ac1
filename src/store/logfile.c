#include "store/logfile.h"

#include "core/file.h"
#include "core/log.h"
#include "history/files.h"
#include "store/io_failure.h"
#include "store/torn.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define READ_STEP ((off_t)TB_MIB)

/* The file is open only while it is being read, and from a write to its sync, so that idle
 * conversations cost no descriptor. */
struct tb_logfile {
    int fd;
    tb_line_reader_t reader;
    tb_buf_t torn;   /* A torn append that the next read moves aside. */
    bool is_damaged; /* A line is bad, but not torn. The server reports it when it decodes the line.
                      */
    bool was_rewritten; /* It has as many lines as expected, but other ones. */
    bool read_whole;
    tb_chain_t chain;
    tb_append_id_t last_append; /* Of the last line. */
    uint64_t synced_seq;
    uint64_t lines;
    tb_log_tip_t tip, expected; /* `tip` is that of the synced lines, without their size. */
    uint64_t lines_written;     /* Past `tip`. */
    off_t size;
    off_t written; /* Past `size`, and not synced yet. */
    bool lacks_newline;
    bool was_changed;
    bool entry_synced, has_tried_load_sync, was_load_synced;
    tb_log_dir_t *dir, unshared_dir;
    char path[];
};

tb_logfile_t *tb_logfile_new(const char *path) {
    const size_t size = strlen(path) + 1;
    tb_logfile_t *log = tb_alloc(sizeof *log + size);
    memcpy(log->path, path, size);
    log->fd = -1;
    log->chain = tb_chain_start();
    log->dir = &log->unshared_dir;
    return log;
}

void tb_logfile_share_dir(tb_logfile_t *log, tb_log_dir_t *dir) {
    log->dir = dir;
}

static void close_file(tb_logfile_t *log) {
    tb_line_reader_free(&log->reader);
    tb_buf_free(&log->torn);
    tb_close(log->fd);
    log->fd = -1;
}

void tb_logfile_free(tb_logfile_t *log) {
    close_file(log);
    free(log);
}

tb_chain_t tb_logfile_chain(const tb_logfile_t *log) {
    return log->chain;
}

uint64_t tb_logfile_synced_seq(const tb_logfile_t *log) {
    return log->synced_seq;
}

uint64_t tb_logfile_file_lines(const tb_logfile_t *log) {
    return log->lines;
}

tb_log_tip_t tb_logfile_tip(const tb_logfile_t *log) {
    tb_log_tip_t tip = log->tip;
    tip.bytes = (uint64_t)log->size;
    return tip;
}

void tb_logfile_expect(tb_logfile_t *log, const tb_log_tip_t *tip) {
    log->expected = *tip;
}

bool tb_logfile_has_leftovers(const tb_logfile_t *log) {
    struct stat status;
    return log->written > 0 && fstat(log->fd, &status) == 0 && status.st_size > log->size;
}

/* ---- Reading ---- */

void tb_logfile_skip_to(tb_logfile_t *log, const tb_log_position_t *position) {
    log->tip = position->tip;
    log->size = (off_t)position->tip.bytes;
    log->lines = position->file_lines;
    log->chain = (tb_chain_t){position->seq, position->tip.hash};
    log->last_append = position->last_append;
}

void tb_logfile_set_source(tb_logfile_t *log, tb_line_source_t *source, void *ctx) {
    log->reader =
        (tb_line_reader_t){.fd = -1, .path = log->path, .source = source, .source_ctx = ctx};
}

static bool is_open(const tb_logfile_t *log) {
    return log->fd >= 0 || log->reader.source;
}

/* The shortened file is synced before any append, so that a power loss cannot mix new bytes with
 * the bytes that were cut off. */
static bool set_aside(const tb_logfile_t *log, tb_err_t *err) {
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s" TB_TORN_SUFFIX, log->path);
    if (!tb_file_write(path, O_CREAT | O_APPEND, tb_buf_str(&log->torn), true) ||
        !tb_dir_sync_parent(path))
        return tb_fail_io("write", path, err);
    if (truncate(log->path, log->size) != 0 || fdatasync(log->fd) != 0)
        return tb_fail_io("shorten", log->path, err);
    tb_log(TB_WARN, "%s:%" PRIu64 ": the last append was torn here; the rest has been moved to %s",
           log->path, log->lines + !log->lacks_newline, path);
    return true;
}

static bool open_for_reading(tb_logfile_t *log, tb_err_t *err) {
    log->fd = open(log->path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    log->reader = (tb_line_reader_t){
        .fd = log->fd, .path = log->path, .offset = log->size, .number = log->lines};
    if (log->fd < 0)
        return (errno == ENOENT && log->size == 0) || tb_fail_io("read", log->path, err);
    if (log->size > 0 && lseek(log->fd, log->size, SEEK_SET) < 0)
        return tb_fail_io("read", log->path, err);
    /* Any line that is read may be given to an agent as stored, so it must really be on disk. */
    log->entry_synced =
        (log->was_load_synced || (fdatasync(log->fd) == 0 && tb_dir_sync_parent(log->path))) &&
        tb_file_evict_from(log->fd, (uint64_t)log->size);
    return log->entry_synced || tb_fail_io("sync", log->path, err);
}

static bool take_line(tb_logfile_t *log, const tb_line_t *line, uint64_t after, tb_buf_t *out,
                      tb_err_t *err) {
    if (!line->is_blank && !tb_chain_follow(&log->chain, line->text))
        return tb_fail(err,
                       "%s:%" PRIu64
                       ": the hash chain is broken, so this line or the one before it "
                       "was changed, moved or removed; " TB_REPAIR_REMEDY,
                       log->path, line->number);
    if (!line->is_blank) {
        log->last_append = tb_marks_find_id(line->text);
        tb_log_tip_add(&log->tip, &log->chain.hash, tb_chain_link_find(line->text).is_present);
        if (log->tip.lines == log->expected.lines)
            log->was_rewritten = !tb_log_tip_eq(&log->tip, &log->expected);
    }
    log->lines = line->number;
    log->size += (off_t)line->raw.len;
    log->lacks_newline = !line->has_newline;
    if (line->number > after) {
        tb_buf_add(out, line->text);
        tb_buf_puts(out, "\n");
    }
    return true;
}

/* The torn bytes may start with a whole line that lacked its newline. That line may have been
 * acknowledged, so it is kept. */
static bool take_torn(tb_logfile_t *log, uint64_t after, tb_buf_t *out, tb_err_t *err) {
    const tb_str_t whole = tb_torn_whole_line(tb_buf_str(&log->torn), &log->chain);
    const tb_line_t line = {.text = whole, .raw = whole, .number = log->lines + 1};
    if (whole.len > 0 && !take_line(log, &line, after, out, err))
        return false;
    if (log->torn.data[log->torn.len - 1] != '\n')
        tb_buf_puts(&log->torn, "\n");
    tb_buf_consume(&log->torn, whole.len);
    return true;
}

#define LOST_REMEDY "restore the file, or run \"tightbeam reset\" or \"tightbeam erase\""

static bool check_expected(const tb_logfile_t *log, tb_err_t *err) {
    if (log->was_rewritten)
        return tb_fail(
            err,
            "%s was changed or replaced: it differs from its last checkpoint; " TB_REPAIR_REMEDY,
            log->path);
    if (log->tip.lines >= log->expected.lines)
        return true;
    if (log->fd < 0)
        return tb_fail(err, "%s is missing, though it had %" PRIu64 " lines; " LOST_REMEDY,
                       log->path, log->expected.lines);
    return tb_fail(err, "%s has shrunk from %" PRIu64 " lines to %" PRIu64 "; " LOST_REMEDY,
                   log->path, log->expected.lines, log->tip.lines);
}

/* DONE means that all is read but a torn append, which is then in `log->torn`. */
static tb_log_status_t read_step(tb_logfile_t *log, uint64_t after, tb_buf_t *out, tb_err_t *err) {
    if (!is_open(log) && !open_for_reading(log, err))
        return TB_LOG_FAILED;
    const off_t start = log->size;
    while (is_open(log) && log->torn.len == 0) {
        if (log->size - start >= READ_STEP) {
            tb_line_reader_rest(&log->reader); /* Any number of logs may be between two steps. */
            return TB_LOG_MORE;
        }
        tb_line_t line;
        if (!tb_line_reader_next(&log->reader, &line, err))
            return errno == EILSEQ ? TB_LOG_DAMAGED : TB_LOG_FAILED;
        if (line.raw.len == 0)
            break;
        if (!log->is_damaged && tb_torn_may_start(&line)) {
            if (!tb_torn_read(&log->reader, &line, &log->chain, &log->torn, err))
                return TB_LOG_FAILED;
            if (log->torn.len > 0)
                return take_torn(log, after, out, err) ? TB_LOG_MORE : TB_LOG_DAMAGED;
            log->is_damaged = true;
        } else if (!take_line(log, &line, after, out, err)) {
            return TB_LOG_DAMAGED;
        }
    }
    return check_expected(log, err) ? TB_LOG_DONE : TB_LOG_LOST;
}

tb_log_status_t tb_logfile_inspect(tb_logfile_t *log, bool *is_torn, tb_err_t *err) {
    const tb_log_status_t status = read_step(log, UINT64_MAX, NULL, err);
    *is_torn = log->torn.len > 0;
    return status;
}

tb_log_status_t tb_logfile_inspect_whole(tb_logfile_t *log, bool *is_torn, tb_err_t *err) {
    tb_log_status_t status;
    while ((status = tb_logfile_inspect(log, is_torn, err)) == TB_LOG_MORE)
        continue;
    return status;
}

bool tb_logfile_is_read(const tb_logfile_t *log) {
    return log->read_whole;
}

tb_log_status_t tb_logfile_read(tb_logfile_t *log, uint64_t after, tb_buf_t *out, tb_err_t *err) {
    if (log->read_whole)
        return TB_LOG_DONE;
    const tb_log_status_t status = read_step(log, after, out, err);
    if (status != TB_LOG_DONE)
        return status;
    if (log->torn.len > 0 && !set_aside(log, err))
        return TB_LOG_FAILED;
    close_file(log);
    log->read_whole = true;
    log->synced_seq = log->chain.seq;
    return TB_LOG_DONE;
}

/* ---- Writing ---- */

static bool read_to_end(tb_logfile_t *log, tb_err_t *err) {
    tb_log_status_t status;
    while ((status = tb_logfile_read(log, UINT64_MAX, NULL, err)) == TB_LOG_MORE)
        continue;
    return status == TB_LOG_DONE;
}

static bool fail_changed(tb_logfile_t *log, tb_err_t *err) {
    log->was_changed = true;
    return tb_fail(err, "%s was changed by another program; make sure that has stopped", log->path);
}

/* The status is CHANGED, so that the log is read again. It may only have been repaired. */
static bool fail_lost(tb_logfile_t *log, const char *what, tb_err_t *err) {
    log->was_changed = true;
    return tb_fail(err, "%s %s: it was changed by another program; " LOST_REMEDY, log->path, what);
}

/* The process that made the directory may have died before it synced the directory's entry, so the
 * entry is synced here. If the operator made the directory, its parent may be unreadable or refuse
 * a sync, which is no error. */
static bool make_directory(const tb_logfile_t *log, tb_err_t *err) {
    char parent[PATH_MAX];
    tb_path_parent(parent, log->path);
    if (!tb_dir_make(parent, err))
        return false;
    for (size_t synced = 0;; synced++) {
        if (!tb_dir_sync_parent(parent) && errno != EACCES && errno != EINVAL && errno != EROFS)
            return tb_fail_io("sync", parent, err);
        if (synced == log->dir->own_parents)
            return true;
        *strrchr(parent, '/') = '\0';
    }
}

static bool open_for_append(tb_logfile_t *log, tb_err_t *err) {
    const bool is_new = log->size == 0;
    const int flags = O_WRONLY | O_APPEND | O_CLOEXEC | O_NONBLOCK | (is_new ? O_CREAT : 0);
    if (!is_new || log->dir->is_stored)
        log->fd = open(log->path, flags, 0600);
    /* Also if the directory has been removed since. */
    if (is_new && log->fd < 0) {
        log->dir->is_stored = make_directory(log, err);
        if (!log->dir->is_stored)
            return false;
        log->fd = open(log->path, flags, 0600);
    }
    if (!is_new && log->fd < 0 && errno == ENOENT)
        return fail_lost(log, "is missing", err);
    struct stat status;
    /* A repair holds the lock until it has replaced the file. */
    if (log->fd >= 0 && !tb_file_lock(log->fd, 0) && errno == EWOULDBLOCK)
        return tb_fail(err, "%s is being repaired; wait for that", log->path);
    if (log->fd < 0 || fstat(log->fd, &status) != 0)
        return tb_fail_io("open", log->path, err);
    if (status.st_size < log->size)
        return fail_lost(log, "has shrunk", err);
    return (status.st_size == log->size && status.st_nlink > 0) || fail_changed(log, err);
}

bool tb_log_check_record(const char *place, tb_str_t record, tb_err_t *err) {
    if (record.len > tb_line_max())
        return tb_fail(
            err,
            "a line for %s is longer than the limit of %zu MiB; send less, or raise max_memory_mib",
            place, tb_line_max() / TB_MIB);
    return (tb_str_starts(record, "{\"") && record.ptr[record.len - 1] == '}' &&
            !memchr(record.ptr, '\n', record.len)) ||
           tb_fail(err, "a record for %s is not a JSON object", place);
}

/* Adds the chain links to the records that the file does not have yet. The file must end in the
 * line that `chain` names or, for a repeated request, in one of these records. */
static bool chain_records(tb_logfile_t *log, tb_chain_t chain, tb_str_t records, tb_buf_t *out,
                          tb_err_t *err) {
    tb_str_t record;
    for (; strcmp(chain.hash.hex, log->chain.hash.hex) != 0; out->len = 0) {
        if (!tb_str_next_line(&records, &record) || record.len == 0)
            return fail_changed(log, err);
        tb_chain_extend(&chain, record, out);
    }
    if (log->lacks_newline)
        tb_buf_puts(out, "\n");
    for (; tb_str_next_line(&records, &record); log->lines++) {
        if (!tb_log_check_record(log->path, record, err))
            return false;
        tb_chain_extend(&log->chain, record, out);
        log->last_append = (tb_append_id_t){0};
        log->lines_written++;
    }
    return true;
}

/* As chain_records, for one record of format 2. A gap in a writer's numbers is refused, since a
 * record may depend on any before it. */
static bool chain_marked(tb_logfile_t *log, tb_chain_t chain, tb_append_id_t id, tb_str_t record,
                         tb_buf_t *out, tb_err_t *err) {
    const uint64_t stored = log->last_append.writer == id.writer ? log->last_append.number : 0;
    if (id.number > stored + 1 || (stored == 0 && strcmp(chain.hash.hex, log->chain.hash.hex) != 0))
        return fail_changed(log, err);
    if (log->lacks_newline)
        tb_buf_puts(out, "\n");
    if (id.number <= stored)
        return true;
    if (!tb_log_check_record(log->path, record, err))
        return false;
    tb_buf_t marked = {0};
    tb_marks_add(&marked, record, id, log->synced_seq);
    tb_chain_extend(&log->chain, tb_buf_str(&marked), out);
    tb_buf_free(&marked);
    log->last_append = id;
    log->lines++;
    log->lines_written++;
    return true;
}

/* Removes all that is not synced, so that it is not read back as if it had been acknowledged. If
 * that fails too, the next read takes only what has reached the disk. */
static bool undo_append(const tb_logfile_t *log, const char *action, tb_err_t *err) {
    tb_fail_io(action, log->path, err);
    if (ftruncate(log->fd, log->size) != 0)
        return tb_fail_errno(err, "%s; nor can it be shortened", err->text);
    return false;
}

static bool write_lines(tb_logfile_t *log, tb_str_t lines, tb_err_t *err) {
    if (log->fd < 0 && !open_for_append(log, err))
        return false;
    log->written += (off_t)lines.len;
    log->lacks_newline = false;
    return tb_write_all(log->fd, lines) || undo_append(log, "write", err);
}

static tb_log_status_t write_status(const tb_logfile_t *log, bool ok) {
    return ok ? TB_LOG_DONE : log->was_changed ? TB_LOG_CHANGED : TB_LOG_FAILED;
}

tb_log_status_t tb_logfile_write(tb_logfile_t *log, tb_chain_t chain, tb_str_t records,
                                 tb_err_t *err) {
    tb_buf_t lines = {0};
    const bool ok = read_to_end(log, err) && chain_records(log, chain, records, &lines, err) &&
                    write_lines(log, tb_buf_str(&lines), err);
    tb_buf_free(&lines);
    return write_status(log, ok);
}

tb_log_status_t tb_logfile_write_marked(tb_logfile_t *log, tb_chain_t chain, tb_append_id_t id,
                                        tb_str_t record, tb_err_t *err) {
    tb_str_take_end(&record, "\n");
    tb_buf_t line = {0};
    const bool ok = read_to_end(log, err) && chain_marked(log, chain, id, record, &line, err) &&
                    write_lines(log, tb_buf_str(&line), err);
    tb_buf_free(&line);
    return write_status(log, ok);
}

/* ---- Syncs ---- */

const char *tb_logfile_path(const tb_logfile_t *log) {
    return log->path;
}

int tb_logfile_begin_load_sync(tb_logfile_t *log) {
    if (log->fd >= 0 || log->read_whole || log->has_tried_load_sync)
        return -1;
    log->has_tried_load_sync = true;
    log->fd = open(log->path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    return log->fd;
}

void tb_logfile_end_load_sync(tb_logfile_t *log, int error) {
    log->was_load_synced = error == 0;
    close_file(log);
}

int tb_logfile_begin_sync(const tb_logfile_t *log, bool *needs_entry) {
    *needs_entry = !log->entry_synced;
    return log->fd;
}

bool tb_logfile_end_sync(tb_logfile_t *log, int error, tb_err_t *err) {
    errno = error;
    if (error != 0)
        return undo_append(log, "sync", err);
    close_file(log);
    log->entry_synced = true;
    log->size += log->written;
    log->written = 0;
    if (log->lines_written > 0)
        log->tip.hash = log->chain.hash;
    log->tip.lines += log->lines_written;
    log->lines_written = 0;
    log->synced_seq = log->chain.seq;
    tb_log(TB_INFO, "%s: line %" PRIu64 " has hash %s", log->path, log->lines, log->chain.hash.hex);
    return true;
}
