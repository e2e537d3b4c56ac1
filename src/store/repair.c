#include "store/repair.h"

#include "core/clock.h"
#include "core/file.h"
#include "history/files.h"
#include "history/record.h"
#include "store/point_file.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#define LOCK_WAIT (10 * TB_SECOND)

typedef struct {
    const tb_log_check_t *check;
    const tb_repair_io_t *io;
    tb_buf_t line, chained;
    tb_chain_t chain;
} repair_t;

typedef struct {
    int log, out;
} files_t;

int tb_repair_open(const char *path, tb_err_t *err) {
    const int fd = open(path, O_RDWR | O_CLOEXEC | O_NONBLOCK);
    struct stat status;
    if (fd >= 0 && tb_file_lock(fd, LOCK_WAIT) && fstat(fd, &status) == 0 && status.st_nlink > 0)
        return fd;
    if (fd < 0 && errno == EISDIR)
        tb_err_set(err, "%s is a directory; name a log that \"tightbeam verify\" finds damaged",
                   path);
    else if (fd < 0)
        tb_err_set_errno(err, "cannot open %s", path);
    else
        tb_err_set(err, "another process is writing %s; try again", path);
    tb_close(fd);
    return -1;
}

/* ---- The lines ---- */

static bool read_line(repair_t *repair, const tb_checked_line_t *line) {
    repair->line.len = 0;
    return repair->io->read(repair->io->ctx, line->offset, line->len, &repair->line);
}

static bool write_line(repair_t *repair) {
    tb_buf_puts(&repair->line, "\n");
    return repair->io->write(repair->io->ctx, tb_buf_str(&repair->line));
}

static bool write_chained(repair_t *repair, tb_str_t record) {
    repair->chained.len = 0;
    tb_chain_extend(&repair->chain, record, &repair->chained);
    return repair->io->write(repair->io->ctx, tb_buf_str(&repair->chained));
}

static size_t count_damaged(const tb_log_check_t *check) {
    size_t count = 0;
    for (size_t i = 0; i < check->count; i++)
        count += check->lines[i].damage != TB_LINE_INTACT;
    return count;
}

static bool write_damaged(repair_t *repair) {
    for (size_t i = 0; i < repair->check->count; i++) {
        const tb_checked_line_t *line = &repair->check->lines[i];
        if (line->damage != TB_LINE_INTACT && !(read_line(repair, line) && write_line(repair)))
            return false;
    }
    return true;
}

/* The original's lines stay as they are. */
static bool write_intact_line(repair_t *repair, const tb_checked_line_t *line) {
    if (!read_line(repair, line))
        return false;
    if (!line->chain_link.is_present) {
        tb_chain_follow(&repair->chain, tb_buf_str(&repair->line));
        return write_line(repair);
    }
    tb_buf_t record = {0};
    tb_chain_link_remove(tb_buf_str(&repair->line), &record);
    const bool ok = write_chained(repair, tb_buf_str(&record));
    tb_buf_free(&record);
    return ok;
}

static bool write_event(repair_t *repair) {
    const tb_log_check_t *check = repair->check;
    tb_record_t *record = tb_record_new(TB_RECORD_REPAIRED, 0);
    record->repair.set_aside = count_damaged(check);
    record->repair.last_hash = tb_str(check->lines[check->count - 1].hash.hex);
    repair->line.len = 0;
    tb_record_encode(&repair->line, record, tb_clock_timestamp(tb_clock_utc()).text);
    tb_record_free(record);
    return write_chained(repair, tb_str_trim(tb_buf_str(&repair->line)));
}

/* A run of lines that the chain holds together. */
typedef struct {
    const tb_checked_line_t *first;
    uint64_t seq;
} run_t;

static int compare_runs(const void *left, const void *right) {
    const run_t *a = left, *b = right;
    if (a->seq != b->seq)
        return a->seq < b->seq ? -1 : 1;
    return (a->first > b->first) - (a->first < b->first);
}

/* Lists the runs in the order in which they were written. The original's lines, which have no seq,
 * come first. */
static size_t find_runs(const tb_log_check_t *check, run_t *runs) {
    size_t count = 0;
    bool past_original = false;
    for (size_t i = 0; i < check->count; i++) {
        const tb_checked_line_t *line = &check->lines[i];
        past_original |= line->chain_link.is_present;
        if (line->before && line->before->after == line)
            continue;
        const bool is_named = !line->chain_link.is_present && line->after;
        runs[count++] = (run_t){line, is_named ? line->after->seq : past_original ? line->seq : 0};
    }
    qsort(runs, count, sizeof *runs, compare_runs);
    return count;
}

static bool write_intact(repair_t *repair) {
    run_t *runs = TB_NEW(repair->check->pool, run_t, repair->check->count);
    const size_t count = find_runs(repair->check, runs);
    for (size_t i = 0; i < count; i++)
        for (const tb_checked_line_t *line = runs[i].first; line; line = line->after)
            if (line->damage == TB_LINE_INTACT && !write_intact_line(repair, line))
                return false;
    return write_event(repair);
}

bool tb_repair_count(const tb_log_check_t *check, const char *place, size_t *set_aside,
                     tb_err_t *err) {
    *set_aside = count_damaged(check);
    return *set_aside < check->count ||
           tb_fail(err, "no line of %s is sound, so it may not be a log; it is unchanged", place);
}

bool tb_repair_write(const tb_log_check_t *check, tb_repair_part_t part, const tb_repair_io_t *io) {
    repair_t repair = {check, io, .chain = tb_chain_start()};
    const bool ok = part == TB_REPAIR_LOG ? write_intact(&repair) : write_damaged(&repair);
    tb_buf_free(&repair.line);
    tb_buf_free(&repair.chained);
    return ok;
}

/* ---- The files ---- */

static bool read_from_file(void *files, off_t offset, size_t len, tb_buf_t *out) {
    char *room = tb_buf_reserve(out, len);
    out->len += len;
    errno = EIO; /* For a file that has been shortened meanwhile. */
    return pread(((const files_t *)files)->log, room, len, offset) == (ssize_t)len;
}

static bool write_to_file(void *files, tb_str_t bytes) {
    return tb_write_all(((const files_t *)files)->out, bytes);
}

/* Gives the file the log's owner and mode, so that the controller can still write after root has
 * made the repair. */
static bool write_file(const tb_log_check_t *check, int fd, tb_repair_part_t part, const char *path,
                       tb_err_t *err) {
    const int flags = part == TB_REPAIR_LOG ? O_TRUNC : O_APPEND;
    files_t files = {fd, open(path, O_WRONLY | O_CREAT | O_NOFOLLOW | O_CLOEXEC | flags, 0600)};
    struct stat log;
    const bool ok =
        files.out >= 0 && fstat(fd, &log) == 0 &&
        (fchown(files.out, log.st_uid, log.st_gid) == 0 || log.st_uid == geteuid()) &&
        fchmod(files.out, log.st_mode & 0666) == 0 &&
        tb_repair_write(check, part, &(tb_repair_io_t){read_from_file, write_to_file, &files}) &&
        fsync(files.out) == 0 && tb_dir_sync_parent(path);
    tb_close(files.out);
    return ok || tb_fail_errno(err, "the log is unchanged, because %s cannot be written", path);
}

bool tb_repair(const tb_log_check_t *check, int fd, const char *path, size_t *set_aside,
               tb_err_t *err) {
    if (!tb_repair_count(check, path, set_aside, err))
        return false;
    char damaged[PATH_MAX], next[PATH_MAX];
    snprintf(damaged, sizeof damaged, "%s" TB_DAMAGED_SUFFIX, path);
    snprintf(next, sizeof next, "%s" TB_NEW_SUFFIX, path);
    const bool ok = write_file(check, fd, TB_REPAIR_LOG, next, err) &&
                    (*set_aside == 0 || write_file(check, fd, TB_REPAIR_DAMAGED, damaged, err)) &&
                    ((rename(next, path) == 0 && tb_dir_sync_parent(path)) ||
                     tb_fail_errno(err, "cannot replace %s", path));
    unlink(next);
    tb_point_file_remove(path);
    return ok;
}
