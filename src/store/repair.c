#include "store/repair.h"

#include "core/clock.h"
#include "core/file.h"
#include "history/record.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#define LOCK_WAIT (10 * TB_SECOND)

typedef struct {
    const tb_log_check_t *audit;
    int log, out;
    tb_buf_t line, sealed;
    tb_chain_t chain;
    size_t set_aside;
} repair_t;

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

static bool fetch(repair_t *repair, const tb_checked_line_t *line) {
    repair->line.len = 0;
    char *room = tb_buf_reserve(&repair->line, line->len);
    repair->line.len = line->len;
    errno = EIO; /* For a file that has been shortened meanwhile. */
    return pread(repair->log, room, line->len, line->offset) == (ssize_t)line->len;
}

static bool write_fetched(repair_t *repair) {
    tb_buf_puts(&repair->line, "\n");
    return tb_write_all(repair->out, tb_buf_str(&repair->line));
}

static bool write_sealed(repair_t *repair, tb_str_t record) {
    repair->sealed.len = 0;
    tb_chain_extend(&repair->chain, record, &repair->sealed);
    return tb_write_all(repair->out, tb_buf_str(&repair->sealed));
}

static bool write_flawed(repair_t *repair) {
    for (size_t i = 0; i < repair->audit->count; i++) {
        const tb_checked_line_t *line = &repair->audit->lines[i];
        if (line->flaw != TB_LINE_INTACT && !(fetch(repair, line) && write_fetched(repair)))
            return false;
    }
    return true;
}

/* The original's lines stay as they are. */
static bool write_sound_line(repair_t *repair, const tb_checked_line_t *line) {
    if (!fetch(repair, line))
        return false;
    if (!line->seal.is_present) {
        tb_chain_follow(&repair->chain, tb_buf_str(&repair->line));
        return write_fetched(repair);
    }
    tb_buf_t record = {0};
    tb_chain_link_remove(tb_buf_str(&repair->line), &record);
    const bool ok = write_sealed(repair, tb_buf_str(&record));
    tb_buf_free(&record);
    return ok;
}

static bool write_event(repair_t *repair) {
    const tb_log_check_t *audit = repair->audit;
    tb_record_t *record = tb_record_new(TB_RECORD_REPAIRED, 0);
    record->repair.set_aside = repair->set_aside;
    record->repair.last_hash = tb_str(audit->lines[audit->count - 1].hash.hex);
    repair->line.len = 0;
    tb_record_encode(&repair->line, record, tb_clock_stamp(tb_clock_utc()).text);
    tb_record_free(record);
    return write_sealed(repair, tb_str_trim(tb_buf_str(&repair->line)));
}

/* A run of lines that the chain holds together. */
typedef struct {
    const tb_checked_line_t *first;
    uint64_t seq;
} stretch_t;

static int compare_stretches(const void *left, const void *right) {
    const stretch_t *a = left, *b = right;
    if (a->seq != b->seq)
        return a->seq < b->seq ? -1 : 1;
    return (a->first > b->first) - (a->first < b->first);
}

/* In the order in which they were written. The original's lines, which have no seq, come first. */
static size_t find_stretches(const tb_log_check_t *audit, stretch_t *stretches) {
    size_t count = 0;
    bool past_original = false;
    for (size_t i = 0; i < audit->count; i++) {
        const tb_checked_line_t *line = &audit->lines[i];
        past_original |= line->seal.is_present;
        if (line->before && line->before->after == line)
            continue;
        const bool is_named = !line->seal.is_present && line->after;
        stretches[count++] = (stretch_t){line, is_named        ? line->after->seq
                                               : past_original ? line->seq
                                                               : 0};
    }
    qsort(stretches, count, sizeof *stretches, compare_stretches);
    return count;
}

static bool write_sound(repair_t *repair) {
    stretch_t *stretches = TB_NEW(repair->audit->pool, stretch_t, repair->audit->count);
    const size_t count = find_stretches(repair->audit, stretches);
    for (size_t i = 0; i < count; i++)
        for (const tb_checked_line_t *line = stretches[i].first; line; line = line->after)
            if (line->flaw == TB_LINE_INTACT && !write_sound_line(repair, line))
                return false;
    return write_event(repair);
}

/* The controller's user must still be able to write what root has repaired. */
static bool write_file(repair_t *repair, const char *path, int flags, bool (*fill)(repair_t *),
                       tb_err_t *err) {
    repair->out = open(path, O_WRONLY | O_CREAT | O_NOFOLLOW | O_CLOEXEC | flags, 0600);
    struct stat log;
    const bool ok = repair->out >= 0 && fstat(repair->log, &log) == 0 &&
                    (fchown(repair->out, log.st_uid, log.st_gid) == 0 || log.st_uid == geteuid()) &&
                    fchmod(repair->out, log.st_mode & 0666) == 0 && fill(repair) &&
                    fsync(repair->out) == 0 && tb_dir_sync_parent(path);
    tb_close(repair->out);
    return ok || tb_fail_errno(err, "the log is unchanged, because %s cannot be written", path);
}

bool tb_repair(const tb_log_check_t *audit, int fd, const char *path, size_t *set_aside,
               tb_err_t *err) {
    repair_t repair = {.audit = audit, .log = fd, .chain = tb_chain_start()};
    for (size_t i = 0; i < audit->count; i++)
        repair.set_aside += audit->lines[i].flaw != TB_LINE_INTACT;
    *set_aside = repair.set_aside;
    if (repair.set_aside == audit->count)
        return tb_fail(err, "no line of %s is sound, so it may not be a log; it is unchanged",
                       path);
    char damaged[PATH_MAX], next[PATH_MAX];
    snprintf(damaged, sizeof damaged, "%s" TB_DAMAGED_SUFFIX, path);
    snprintf(next, sizeof next, "%s.new", path);
    const bool ok =
        write_file(&repair, next, O_TRUNC, write_sound, err) &&
        (repair.set_aside == 0 || write_file(&repair, damaged, O_APPEND, write_flawed, err)) &&
        ((rename(next, path) == 0 && tb_dir_sync_parent(path)) ||
         tb_fail_errno(err, "cannot replace %s", path));
    unlink(next);
    tb_buf_free(&repair.line);
    tb_buf_free(&repair.sealed);
    return ok;
}
