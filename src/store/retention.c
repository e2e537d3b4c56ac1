#include "store/retention.h"

#include "core/file.h"
#include "core/log.h"
#include "core/loop.h"
#include "store/history_walk.h"
#include "store/retention_clock.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#define PASS_INTERVAL (3600 * TB_SECOND)
#define FIRST_WAIT                                                                                 \
    TB_SECOND       /* So that the server has read its inbox, and the start is not slowed. */
#define STEP_TIME 2 /* Milliseconds of reading at a time. */
#define STEP_PAUSE 8
#define OFFER_PAUSE 200 /* Unless the server's answer comes sooner. */
#define REST_FACTOR 4
#define CHUNK (16 * TB_KIB)

struct tb_retention {
    const char *dir;
    tb_ipc_t *const *server;
    uint32_t days;
    char clock_path[PATH_MAX];
    tb_retention_clock_t clock;
    tb_timer_t *next_step;
    /* Of the pass that is under way. */
    bool is_in_pass;
    tb_history_walk_t walk;
    tb_buf_t idle; /* Of tb_erasure_target_t. */
    size_t undated;
    size_t undated_before; /* In the pass before. */
};

/* ---- A log's last use ---- */

/* Where the last line that is not blank starts. -1 if there is none, or it cannot be read. */
static off_t find_last_line(int fd, off_t end) {
    char chunk[CHUNK];
    bool is_in_line = false;
    while (end > 0) {
        const size_t len = end < (off_t)sizeof chunk ? (size_t)end : sizeof chunk;
        end -= (off_t)len;
        if (pread(fd, chunk, len, end) != (ssize_t)len)
            return -1;
        const tb_str_t text =
            is_in_line ? (tb_str_t){chunk, len} : tb_str_trim((tb_str_t){chunk, len});
        is_in_line = text.len > 0;
        const char *newline =
            is_in_line ? memrchr(chunk, '\n', (size_t)(text.ptr - chunk) + text.len) : NULL;
        if (newline)
            return end + (newline + 1 - chunk);
    }
    return is_in_line ? 0 : -1;
}

/* The time is the first member of every line that we write. */
bool tb_retention_time_of_line(tb_str_t line, tb_timestamp_t *time) {
    static const char key[] = "{\"ts\":\"";
    tb_str_t text;
    line = tb_str_skip_bom(line);
    if (!tb_str_starts(line, key))
        return false;
    line = tb_str_skip(line, strlen(key));
    return tb_str_take_until(&line, '"', &text) && text.len == strlen("2026-01-02T03:04:05.678Z") &&
           tb_date_parse((tb_str_t){text.ptr, strlen("2026-01-02")}, &(int64_t){0}) &&
           tb_str_copy(time->text, sizeof time->text, text);
}

static bool read_last_use(const char *dir, const char *conversation, tb_timestamp_t *time) {
    char path[PATH_MAX], start[TB_RETENTION_LINE_START];
    tb_log_path(path, dir, conversation);
    const int fd = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK | O_NOFOLLOW);
    struct stat status;
    const off_t offset =
        fd >= 0 && fstat(fd, &status) == 0 ? find_last_line(fd, status.st_size) : -1;
    const ssize_t len = offset >= 0 ? pread(fd, start, sizeof start, offset) : 0;
    tb_close(fd);
    return tb_retention_time_of_line((tb_str_t){start, len > 0 ? (size_t)len : 0}, time);
}

/* Times in this form sort as text. */
bool tb_retention_is_before(const tb_timestamp_t *time, tb_ms_t cutoff) {
    return cutoff > 0 && strcmp(time->text, tb_clock_timestamp(cutoff).text) < 0;
}

/* ---- The clock ---- */

static void store_clock(const tb_retention_t *retention) {
    tb_err_t err;
    if (!tb_retention_clock_store(&retention->clock, retention->clock_path, &err))
        tb_log(TB_WARN, "%s; check its volume", err.text);
}

static tb_ms_t find_cutoff(tb_retention_t *retention) {
    const tb_ms_t gap =
        tb_retention_clock_note(&retention->clock, tb_clock_utc(), tb_clock_since_boot());
    if (gap > 0) {
        tb_log(TB_WARN,
               "the clock has jumped forward by %.1f days, or the machine was off for that long; "
               "history.retention_days does not count that time, unless you stop tightbeam and "
               "remove %s",
               (double)gap / (double)TB_DAY, retention->clock_path);
        store_clock(retention);
    }
    return tb_retention_clock_cutoff(&retention->clock, retention->days);
}

/* ---- A pass ---- */

static void end_pass(tb_retention_t *retention, tb_ms_t wait) {
    retention->is_in_pass = false;
    retention->undated = 0;
    tb_history_walk_clear(&retention->walk);
    tb_buf_free(&retention->idle);
    if (retention->days > 0)
        tb_timer_set(retention->next_step, wait);
    else
        tb_timer_clear(retention->next_step);
}

static bool begin_pass(tb_retention_t *retention) {
    tb_err_t err;
    if (retention->clock.seen == 0 &&
        !tb_retention_clock_load(&retention->clock, retention->clock_path, &err)) {
        tb_log(TB_ERROR, "%s; until then history.retention_days erases nothing", err.text);
        return false;
    }
    find_cutoff(retention);
    store_clock(retention);
    return retention->is_in_pass = true;
}

/* False at the end of the pass. */
static bool look_at_next(tb_retention_t *retention, tb_ms_t cutoff) {
    const char *entry = NULL;
    const tb_walk_step_t step = tb_history_walk_step(&retention->walk, retention->dir, &entry);
    tb_erasure_target_t target = {0};
    tb_timestamp_t last_use;
    if (step == TB_WALK_UNREADABLE)
        tb_log(
            TB_WARN,
            "cannot list %s, so history.retention_days erases nothing there; check its permissions",
            retention->walk.path);
    if (step != TB_WALK_ENTRY || !tb_history_walk_conversation(&retention->walk, entry, target.id))
        return step != TB_WALK_END;
    if (!read_last_use(retention->dir, target.id, &last_use))
        retention->undated++;
    else if (tb_retention_is_before(&last_use, cutoff))
        tb_buf_add(&retention->idle, TB_BYTES_OF(target));
    return true;
}

void tb_retention_report_undated(size_t count, size_t *reported) {
    if (count > 0 && count != *reported)
        tb_log(TB_WARN,
               "history.retention_days keeps the logs whose last line has no time or cannot be "
               "read (%zu of them); remove those with \"tightbeam erase\"",
               count);
    *reported = count;
}

static bool has_full_batch(const tb_retention_t *retention) {
    return retention->idle.len == TB_ERASURE_BATCH_MAX * sizeof(tb_erasure_target_t);
}

static void take_step(void *ctx) {
    tb_retention_t *retention = ctx;
    if (!retention->is_in_pass && !begin_pass(retention)) {
        end_pass(retention, PASS_INTERVAL);
        return;
    }
    tb_timer_set(retention->next_step, STEP_PAUSE);
    if (tb_ipc_is_backed_up(*retention->server))
        return;
    const tb_ms_t cutoff = find_cutoff(retention), step_end = tb_clock_now() + STEP_TIME;
    bool has_more = true;
    while (has_more && !has_full_batch(retention) && tb_clock_now() < step_end)
        has_more = look_at_next(retention, cutoff);
    if (retention->idle.len > 0 && (!has_more || has_full_batch(retention))) {
        tb_ipc_send(*retention->server,
                    &(tb_ipc_msg_t){TB_IPC_IDLE_LOGS, .body = tb_buf_str(&retention->idle)});
        retention->idle.len = 0;
        tb_timer_set(retention->next_step, OFFER_PAUSE);
    }
    if (!has_more) {
        tb_retention_report_undated(retention->undated, &retention->undated_before);
        end_pass(retention, PASS_INTERVAL);
    }
}

size_t tb_retention_confirm(tb_retention_t *retention, tb_erasure_target_t *targets, size_t count) {
    if (retention->days == 0 || retention->clock.seen == 0)
        return 0;
    const tb_ms_t cutoff = find_cutoff(retention);
    size_t kept = 0;
    for (size_t i = 0; i < count; i++) {
        tb_timestamp_t last_use;
        if (read_last_use(retention->dir, targets[i].id, &last_use) &&
            tb_retention_is_before(&last_use, cutoff))
            targets[kept++] = targets[i];
    }
    return kept;
}

void tb_retention_rest(tb_retention_t *retention, tb_ms_t took) {
    if (retention->is_in_pass)
        tb_timer_set(retention->next_step, REST_FACTOR * took + STEP_PAUSE);
}

void tb_retention_restart(tb_retention_t *retention) {
    end_pass(retention, FIRST_WAIT);
}

void tb_retention_set_days(tb_retention_t *retention, uint32_t days) {
    retention->days = days;
    end_pass(retention, *retention->server ? 0 : FIRST_WAIT);
}

tb_retention_t *tb_retention_new(const char *dir, tb_ipc_t *const *server) {
    tb_retention_t *retention = tb_alloc(sizeof *retention);
    retention->dir = dir;
    retention->server = server;
    snprintf(retention->clock_path, sizeof retention->clock_path, "%s/retention.json", dir);
    retention->next_step = tb_timer_new(take_step, retention);
    return retention;
}

void tb_retention_free(tb_retention_t *retention) {
    end_pass(retention, 0);
    tb_timer_free(retention->next_step);
    free(retention);
}
