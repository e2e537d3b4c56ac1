#include "query/indexer.h"

#include "core/loop.h"
#include "query/index_feed.h"
#include "query/index_log.h"
#include "query/log_link.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>

#define POLL_INTERVAL (5 * TB_SECOND)
#define STEP_TIME 100 /* Milliseconds. Writing what was read takes about as long again. */
#define STEP_BYTES ((int64_t)(4 * TB_MIB))
#define RETRY_PAUSE 50 /* While another process has the index. */
#define WORKER_PATIENCE (5 * TB_SECOND)
#define COMMAND_PATIENCE (60 * TB_SECOND) /* Only for another process. */
#define QUIET_STEPS 20                    /* After these, a command says why it takes long. */
#define DAMAGE_IN_A_ROW_MAX 3

typedef struct {
    tb_link_t link;
    tb_query_t *query;
    tb_indexer_answer_t *answer;
    tb_ms_t deadline;
    bool awaits_checkpoint, lacks_checkpoint;
} waiter_t;

typedef enum { UP_TO_DATE, BEHIND, IN_USE, STUCK } progress_t;

static struct {
    bool is_worker;
    struct stat granted; /* The directory that the sandbox lets us write. */
    tb_reader_t *reader;
    tb_timer_t *timer;
    tb_list_t waiters;
    bool is_in_memory;
    unsigned damage_in_a_row, command_steps;
    tb_err_t cause; /* Of IN_USE and STUCK. */
    bool has_logged_cause;
} state = {.waiters = {{&state.waiters.ends, &state.waiters.ends}}};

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
    if (!state.has_logged_cause)
        tb_log(TB_WARN,
               "the disk of %s is nearly full, so the index gives its room to the logs, and "
               "searches find nothing; enlarge the disk, or erase old conversations",
               tb_query_history_dir());
    tb_index_feed_restart();
    return tb_index_give_way(tb_query_history_dir(), &state.cause);
}

/* ---- Steps ---- */

static progress_t after_failure(tb_index_result_t status) {
    tb_index_feed_restart();
    if (status == TB_INDEX_IN_USE)
        return IN_USE;
    if (status == TB_INDEX_DAMAGED && ++state.damage_in_a_row <= DAMAGE_IN_A_ROW_MAX && discard())
        return BEHIND;
    if (state.is_worker || state.is_in_memory)
        return STUCK;
    /* A command can still answer from a history that it cannot write, such as a backup. */
    tb_index_close();
    state.is_in_memory = true;
    return BEHIND;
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

static progress_t read_due_logs(tb_ms_t deadline) {
    const tb_conf_t *conf = tb_query_conf();
    const bool has_room = tb_index_has_room(conf ? conf->history.max_mib : 0, &state.cause);
    tb_index_log_t log;
    for (int64_t budget = STEP_BYTES; tb_index_next_due(&log);) {
        if (!has_room)
            return remove_lost_logs() ? BEHIND : STUCK;
        if (budget <= 0 || tb_clock_now() >= deadline)
            return BEHIND;
        budget -= tb_index_read_log(state.reader, &log, budget);
    }
    return UP_TO_DATE;
}

static progress_t step(void) {
    if (!state.reader && !(state.reader = tb_reader_open_dir(tb_query_history_dir(), &state.cause)))
        return STUCK;
    tb_index_result_t status = open_index();
    if (status != TB_INDEX_OK || (status = fit_the_disk()) != TB_INDEX_OK)
        return after_failure(status);
    const tb_ms_t deadline = tb_clock_now() + STEP_TIME;
    const progress_t progress =
        tb_index_feed_step(state.reader, deadline) ? read_due_logs(deadline) : BEHIND;
    status = tb_index_commit(&state.cause);
    if (status != TB_INDEX_OK)
        return after_failure(status);
    return progress == STUCK && !state.is_worker ? after_failure(TB_INDEX_UNWRITABLE) : progress;
}

/* ---- Requests ---- */

static void free_waiter(waiter_t *waiter) {
    tb_list_remove(&waiter->link);
    if (waiter->awaits_checkpoint)
        waiter->query = NULL; /* on_checkpoint frees it. */
    else
        free(waiter);
}

static const char *describe_lack(const waiter_t *waiter, progress_t progress, tb_err_t *lack) {
    if (progress == BEHIND)
        tb_err_set(lack,
                   "the index is still being built, with at least %" PRId64
                   " logs to go; try again soon",
                   tb_index_due_count());
    else if (progress != UP_TO_DATE)
        tb_err_set(lack, "the index is not up to date: %s", state.cause.text);
    else if (waiter->awaits_checkpoint || waiter->lacks_checkpoint)
        tb_err_set(lack, "the log worker wrote no checkpoint, so the newest turns may be missing");
    else
        tb_err_set(lack, "%s", tb_index_feed_failure());
    return lack->text[0] ? lack->text : NULL;
}

/* False if the index was damaged, and the request has to wait for a new one. */
static bool answer_waiter(waiter_t *waiter, progress_t progress) {
    tb_query_t *query = waiter->query;
    tb_index_result_t status = TB_INDEX_UNWRITABLE;
    if (tb_index_is_open()) {
        tb_err_t lack;
        query->answer.len = 0;
        if (!waiter->answer(query, describe_lack(waiter, progress, &lack))) {
            free_waiter(waiter);
            return true;
        }
        status = tb_index_commit(&state.cause);
        if (status != TB_INDEX_OK && after_failure(status) == BEHIND)
            return false;
    }
    free_waiter(waiter);
    if (status != TB_INDEX_OK) {
        tb_query_fail(query, TB_QUERY_UNAVAILABLE, "the index cannot be used: %s",
                      state.cause.text);
        return true;
    }
    state.damage_in_a_row = 0;
    tb_query_finish(query);
    return true;
}

static bool is_ready(const waiter_t *waiter, progress_t progress) {
    if (progress == STUCK || (progress == UP_TO_DATE && !waiter->awaits_checkpoint))
        return true;
    return tb_clock_now() >= waiter->deadline && (state.is_worker || progress == IN_USE);
}

/* An answer may start further requests or remove logs, so each gets a step of its own. */
static bool answer_one(progress_t progress) {
    TB_LIST_EACH (link, &state.waiters) {
        waiter_t *waiter = TB_OWNER(link, waiter_t, link);
        if (is_ready(waiter, progress)) {
            answer_waiter(waiter, progress);
            return true;
        }
    }
    return false;
}

static void on_timer(void *unused) {
    (void)unused;
    if (has_lost_dir()) {
        tb_log(TB_WARN, "the index's directory was removed or replaced, so this worker restarts");
        tb_loop_stop();
        return;
    }
    tb_index_feed_scan_if_due(false);
    const progress_t progress = step();
    if (progress == STUCK && state.is_worker && !state.has_logged_cause)
        tb_log(TB_WARN, "the index is not kept up to date: %s", state.cause.text);
    if (progress == BEHIND && !state.is_worker && ++state.command_steps == QUIET_STEPS)
        tb_log(TB_INFO, "bringing the index up to date, which takes a while for a large history");
    if (progress != BEHIND)
        state.has_logged_cause = progress == STUCK;
    const bool has_answered = answer_one(progress);
    if (tb_list_first(&state.waiters))
        tb_timer_set(state.timer, has_answered || progress == BEHIND ? 0 : RETRY_PAUSE);
    else if (state.is_worker)
        tb_timer_set(state.timer, progress == BEHIND ? 0 : POLL_INTERVAL);
}

static void step_after(tb_ms_t delay) {
    if (!state.timer)
        state.timer = tb_timer_new(on_timer, NULL);
    tb_timer_set(state.timer, delay);
}

static void on_checkpoint(void *ctx, bool ok, tb_str_t text) {
    (void)text;
    waiter_t *waiter = ctx;
    if (!waiter->query) {
        free(waiter);
        return;
    }
    waiter->awaits_checkpoint = false;
    waiter->lacks_checkpoint = !ok;
    tb_index_feed_scan_if_due(true);
    step_after(0);
}

void tb_indexer_answer(tb_query_t *query, tb_indexer_answer_t *answer) {
    waiter_t *waiter = tb_alloc(sizeof *waiter);
    *waiter = (waiter_t){.query = query,
                         .answer = answer,
                         .deadline = tb_clock_now() +
                                     (state.is_worker ? WORKER_PATIENCE : COMMAND_PATIENCE),
                         .awaits_checkpoint = state.is_worker};
    tb_list_append(&state.waiters, &waiter->link);
    step_after(state.is_worker ? RETRY_PAUSE : 0);
    if (state.is_worker)
        tb_log_link_ask(TB_IPC_CHECKPOINT, TB_STR(""), on_checkpoint, waiter);
    else
        tb_index_feed_scan_if_due(true);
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

bool tb_indexer_remove(const char *const *ids, size_t count, tb_err_t *err) {
    if (state.is_in_memory)
        tb_index_close();
    state.is_in_memory = false;
    if (!S_ISDIR(status_of_index_dir().st_mode))
        return true;
    if (state.is_worker && !tb_list_first(&state.waiters))
        step_after(POLL_INTERVAL / 5); /* Further batches may hit the same shards. */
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

void tb_indexer_start(void) {
    state.is_worker = true;
    state.granted = status_of_index_dir();
    step_after(POLL_INTERVAL); /* The start belongs to the first turns. */
}

void tb_indexer_stop(void) {
    for (tb_link_t *link; (link = tb_list_first(&state.waiters));) {
        waiter_t *waiter = TB_OWNER(link, waiter_t, link);
        tb_query_t *query = waiter->query;
        free_waiter(waiter);
        tb_query_fail(query, TB_QUERY_UNAVAILABLE, "the query worker is stopping; try again");
    }
    tb_index_feed_restart();
    tb_index_close();
    tb_reader_close(state.reader);
    tb_timer_free(state.timer);
    state.reader = NULL;
    state.timer = NULL;
}
