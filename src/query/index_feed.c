#include "query/index_feed.h"

#include "history/checkpoint.h"
#include "query/index_sqlite.h"

#define SCAN_INTERVAL (600 * TB_SECOND)
#define QUICK_SCAN_LOGS 2000

static struct {
    tb_log_view_t *checkpoints; /* At the first that is not read yet. NULL if there are none. */
    bool needs_scan;
    tb_log_listing_t *listing; /* While a scan is under way. */
    tb_buf_t listed;           /* A byte for each id: 1 if the scan has seen that log. */
    size_t log_count;
    tb_ms_t scanned_at;
    tb_err_t failure;
} state = {.needs_scan = true};

/* ---- Scans ---- */

static void end_scan(void) {
    tb_log_listing_close(state.listing);
    state.listing = NULL;
    tb_buf_free(&state.listed);
}

void tb_index_feed_restart(void) {
    end_scan();
    tb_log_view_close(state.checkpoints);
    state.checkpoints = NULL;
    state.needs_scan = true;
}

void tb_index_feed_scan_if_due(bool is_for_request) {
    if (!state.needs_scan && (tb_clock_now() - state.scanned_at > SCAN_INTERVAL ||
                              (is_for_request && state.log_count <= QUICK_SCAN_LOGS)))
        tb_index_feed_restart();
}

static void note_listed(const tb_log_info_t *log) {
    const int64_t id = tb_index_note_listed(log->name, log->size, log->changed);
    while (state.listed.len <= (size_t)id && id < INT32_MAX)
        tb_buf_add(&state.listed, TB_STR("\0"));
    if ((size_t)id < state.listed.len)
        state.listed.data[id] = 1;
    state.log_count++;
}

static bool scan(const tb_reader_t *reader, tb_ms_t deadline) {
    tb_err_t err;
    if (!state.listing) {
        /* The scan will see all that the checkpoints have named so far. */
        if ((state.checkpoints = tb_reader_open_checkpoints(reader, &err)))
            tb_log_view_seek(state.checkpoints, tb_log_view_size(state.checkpoints), 1);
        state.listing = tb_reader_list(reader);
        state.log_count = 0;
        state.failure.text[0] = '\0';
    }
    tb_log_info_t log;
    for (tb_listed_t listed;
         (listed = tb_log_listing_next(state.listing, &log, &err)) != TB_LISTED_END;) {
        if (listed == TB_LISTED_LOG)
            note_listed(&log);
        else
            state.failure = err;
        if (tb_clock_now() >= deadline)
            return false;
    }
    tb_index_mark_unlisted(tb_buf_str(&state.listed));
    end_scan();
    state.needs_scan = false;
    state.scanned_at = tb_clock_now();
    return true;
}

const char *tb_index_feed_failure(void) {
    return state.failure.text;
}

/* ---- Checkpoints ---- */

static void mark_named_logs(tb_str_t line) {
    tb_pool_t *pool = tb_pool_new();
    tb_checkpoint_t checkpoint;
    tb_err_t unused;
    if (tb_checkpoint_decode(pool, line, &checkpoint, &unused))
        for (size_t i = 0; i < checkpoint.count; i++)
            tb_index_mark_due(checkpoint.entries[i].log);
    tb_pool_free(pool);
}

static bool follow_checkpoints(const tb_reader_t *reader, tb_ms_t deadline) {
    tb_err_t unused;
    if (!state.checkpoints && !(state.checkpoints = tb_reader_open_checkpoints(reader, &unused)))
        return true;
    const tb_view_change_t change = tb_log_view_refresh(state.checkpoints);
    tb_line_t line;
    while ((change == TB_VIEW_SAME || change == TB_VIEW_GROWN) &&
           tb_log_view_next_line(state.checkpoints, &line, &unused)) {
        if (!line.has_newline) {
            tb_log_view_seek(state.checkpoints, line.offset, line.number - 1);
            return true;
        }
        mark_named_logs(line.text);
        if (tb_clock_now() >= deadline)
            return false;
    }
    tb_index_feed_restart();
    return false;
}

bool tb_index_feed_step(const tb_reader_t *reader, tb_ms_t deadline) {
    return (!state.needs_scan || scan(reader, deadline)) && follow_checkpoints(reader, deadline);
}
