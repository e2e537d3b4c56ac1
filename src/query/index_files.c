/* The index of a history in files: when SQLite's file is opened, filled, given up or made anew. */
#include "core/log.h"
#include "query/index_feed.h"
#include "query/index_log.h"
#include "query/query.h"

#include <errno.h>
#include <stdio.h>
#include <sys/stat.h>

#define STEP_TIME 100 /* Milliseconds. Writing what was read takes about as long again. */
#define STEP_BYTES ((int64_t)(4 * TB_MIB))
#define DAMAGE_IN_A_ROW_MAX 3

static struct {
    bool is_worker;
    struct stat granted; /* The directory that the sandbox lets us write. */
    const tb_reader_t *reader;
    bool is_in_memory;
    unsigned damage_in_a_row;
    tb_err_t cause;
    bool was_stuck;
} state;

/* ---- Opening ---- */

static struct stat status_of_index_dir(void) {
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/" TB_INDEX_DIR, tb_query_history_dir());
    struct stat status = {0};
    stat(path, &status);
    return status;
}

/* The sandbox's permission belongs to the directory itself, and not to its path. */
static bool has_lost_dir(void) {
    const struct stat now = status_of_index_dir();
    return state.is_worker &&
           (now.st_ino != state.granted.st_ino || now.st_dev != state.granted.st_dev);
}

static bool discard(void) {
    if (state.is_worker)
        tb_log(TB_WARN, "%s; building the index again", state.cause.text);
    return tb_index_delete(&state.cause);
}

static tb_index_result_t open_index(void) {
    if (tb_index_is_open() && tb_index_was_touched()) {
        tb_err_set(&state.cause, "the index's file was changed or removed");
        discard();
    }
    if (tb_index_is_open())
        return TB_INDEX_OK;
    tb_index_feed_restart();
    const char *dir = state.is_in_memory ? NULL : tb_query_history_dir();
    const tb_index_result_t status = tb_index_open(dir, &state.cause);
    return status == TB_INDEX_DAMAGED && discard() ? tb_index_open(dir, &state.cause) : status;
}

/* A command writes no log, so it leaves this to the worker, and does without the index's file. */
static tb_index_result_t fit_the_disk(void) {
    if (!state.is_worker)
        return tb_index_has_words() ? TB_INDEX_OK : TB_INDEX_UNWRITABLE;
    if (tb_index_may_have_words_again()) {
        tb_log(TB_INFO, "the disk has more room now; building the index again, with its words");
        return tb_index_delete(&state.cause) ? open_index() : TB_INDEX_UNWRITABLE;
    }
    if (!tb_index_must_give_way())
        return TB_INDEX_OK;
    if (!state.was_stuck)
        tb_log(TB_WARN,
               "the disk of %s is nearly full, so the index gives its room to the logs, and "
               "searches find nothing; enlarge the disk, or erase old conversations",
               tb_query_history_dir());
    tb_index_feed_restart();
    return tb_index_give_way(tb_query_history_dir(), &state.cause);
}

/* ---- Steps ---- */

static tb_index_progress_t after_failure(tb_index_result_t status) {
    tb_index_feed_restart();
    if (status == TB_INDEX_IN_USE)
        return TB_INDEX_BUSY;
    if (status == TB_INDEX_DAMAGED && ++state.damage_in_a_row <= DAMAGE_IN_A_ROW_MAX && discard())
        return TB_INDEX_BEHIND;
    if (state.is_worker || state.is_in_memory)
        return TB_INDEX_STUCK;
    /* A command can still answer from a history that it cannot write, such as a backup. */
    tb_index_close();
    state.is_in_memory = true;
    return TB_INDEX_BEHIND;
}

/* This is all that is done without room, since it makes some. */
static bool remove_lost_logs(void) {
    bool has_removed = false;
    tb_log_info_t info;
    tb_err_t unused;
    for (tb_index_log_t log = {0}; tb_index_next_due_by_id(&log);)
        if (!tb_reader_find_log(state.reader, log.name, &info, &unused) && errno == ENOENT) {
            tb_index_remove_log(&log);
            has_removed = true;
        }
    return has_removed;
}

static tb_index_progress_t read_due_logs(tb_ms_t deadline) {
    const tb_conf_t *conf = tb_query_conf();
    const bool has_room = tb_index_has_room(conf ? conf->history.max_mib : 0, &state.cause);
    tb_index_log_t log;
    for (int64_t budget = STEP_BYTES; tb_index_next_due(&log);) {
        if (!has_room)
            return remove_lost_logs() ? TB_INDEX_BEHIND : TB_INDEX_STUCK;
        if (budget <= 0 || tb_clock_now() >= deadline)
            return TB_INDEX_BEHIND;
        budget -= tb_index_read_log(state.reader, &log, budget);
    }
    return TB_INDEX_UP_TO_DATE;
}

static tb_index_progress_t work(void) {
    if (!(state.reader = tb_query_reader(&state.cause)))
        return TB_INDEX_STUCK;
    tb_index_result_t status = open_index();
    if (status != TB_INDEX_OK || (status = fit_the_disk()) != TB_INDEX_OK)
        return after_failure(status);
    const tb_ms_t deadline = tb_clock_now() + STEP_TIME;
    const tb_index_progress_t progress =
        tb_index_feed_step(state.reader, deadline) ? read_due_logs(deadline) : TB_INDEX_BEHIND;
    status = tb_index_commit(&state.cause);
    if (status != TB_INDEX_OK)
        return after_failure(status);
    return progress == TB_INDEX_STUCK && !state.is_worker ? after_failure(TB_INDEX_UNWRITABLE)
                                                          : progress;
}

static tb_index_progress_t step(bool is_for_request, tb_err_t *cause) {
    (void)is_for_request;
    if (has_lost_dir()) {
        tb_err_set(cause, "the index's directory was removed or replaced");
        return TB_INDEX_ENDING;
    }
    tb_index_feed_scan_if_due(false);
    const tb_index_progress_t progress = work();
    if (progress != TB_INDEX_BEHIND)
        state.was_stuck = progress == TB_INDEX_STUCK;
    *cause = state.cause;
    return progress;
}

static void note_request(void) {
    tb_index_feed_scan_if_due(true);
}

/* ---- Answers ---- */

static const tb_record_t *read_record(const tb_index_log_t *log, int64_t offset) {
    tb_err_t unused;
    tb_log_view_t *view = tb_reader_open_log(state.reader, log->name, &unused);
    const tb_record_t *record = NULL;
    if (view) {
        tb_line_t line;
        tb_log_view_seek(view, offset, offset > 0);
        if (tb_log_view_next_line(view, &line, &unused))
            record = tb_record_decode(line.text, &unused);
    }
    tb_log_view_close(view);
    return record;
}

static tb_index_progress_t end_reading(tb_err_t *cause) {
    const tb_index_result_t status = tb_index_commit(&state.cause);
    if (status == TB_INDEX_OK)
        state.damage_in_a_row = 0;
    const tb_index_progress_t progress =
        status == TB_INDEX_OK ? TB_INDEX_UP_TO_DATE : after_failure(status);
    *cause = state.cause;
    return progress;
}

/* ---- Removing ---- */

static void remove_log(const char *id, const char *suffix) {
    char name[TB_LOG_NAME_SIZE];
    snprintf(name, sizeof name, "%s%s", id, suffix);
    tb_index_log_t log;
    if (!tb_index_find_log(name, &log))
        return;
    tb_index_remove_log(&log);
    tb_index_mark_due(name); /* In case a new conversation has the name by now. */
}

static bool remove_conversations(const char *const *ids, size_t count, tb_err_t *err) {
    if (state.is_in_memory)
        tb_index_close();
    state.is_in_memory = false;
    if (!S_ISDIR(status_of_index_dir().st_mode))
        return true;
    tb_index_result_t status = open_index();
    if (status == TB_INDEX_OK) {
        for (size_t i = 0; i < count; i++) {
            remove_log(ids[i], "");
            remove_log(ids[i], TB_ROUTER_SUFFIX);
        }
        status = tb_index_commit(&state.cause);
    }
    /* Deleting the whole index needs no room on the disk. */
    if (status == TB_INDEX_OK || (tb_index_is_locked() && discard()))
        return true;
    return tb_fail(err, "cannot clear the index: %s", state.cause.text);
}

/* ---- Life ---- */

static void start_in_worker(void) {
    state.is_worker = true;
    state.granted = status_of_index_dir();
}

static void close_index(void) {
    tb_index_feed_restart();
    tb_index_close();
}

const tb_index_t tb_index_of_files = {
    .follows_checkpoints = true,
    .start_in_worker = start_in_worker,
    .note_request = note_request,
    .step = step,
    .remove = remove_conversations,
    .close = close_index,
    .has_words = tb_index_has_words,
    .add_item = tb_index_add_item,
    .add_failure = tb_index_add_failure,
    .add_model = tb_index_add_model,
    .set_first_words = tb_index_set_first_words,
    .add_key = tb_index_add_key,
    .find_key = tb_index_find_key,
    .add_carried = tb_index_add_carried,
    .is_open = tb_index_is_open,
    .conversations = tb_index_conversations,
    .search = tb_index_search,
    .failures = tb_index_failures,
    .forks = tb_index_forks,
    .due_count = tb_index_due_count,
    .bad_logs = tb_index_bad_logs,
    .read_record = read_record,
    .unlisted = tb_index_feed_failure,
    .end_reading = end_reading,
};
