#include "query/indexer.h"

#include "core/loop.h"
#include "query/index_db.h"
#include "query/log_link.h"

#include <inttypes.h>
#include <stdlib.h>

#define POLL_INTERVAL (5 * TB_SECOND)
#define RETRY_PAUSE 50 /* While another process has the index. */
#define WORKER_PATIENCE (5 * TB_SECOND)
#define COMMAND_PATIENCE (60 * TB_SECOND) /* Only for another process. */
#define QUIET_STEPS 20                    /* After these, a command says why it takes long. */

typedef struct {
    tb_link_t link;
    tb_query_t *query;
    tb_indexer_answer_t *answer;
    tb_ms_t deadline;
    bool awaits_checkpoint, lacks_checkpoint;
} waiter_t;

static struct {
    bool is_worker;
    tb_timer_t *timer;
    tb_list_t waiters;
    unsigned command_steps;
    tb_err_t cause; /* Why the index is not up to date. */
    bool has_logged_cause;
} state = {.waiters = {{&state.waiters.ends, &state.waiters.ends}}};

/* ---- Requests ---- */

static void free_waiter(waiter_t *waiter) {
    tb_list_remove(&waiter->link);
    if (waiter->awaits_checkpoint)
        waiter->query = NULL; /* on_checkpoint frees it. */
    else
        free(waiter);
}

static const char *describe_lack(const waiter_t *waiter, tb_index_progress_t progress,
                                 tb_err_t *lack) {
    if (progress == TB_INDEX_BEHIND)
        tb_err_set(lack,
                   "the index is still being built, with at least %" PRId64
                   " logs to go; try again soon",
                   tb_index()->due_count());
    else if (progress != TB_INDEX_UP_TO_DATE)
        tb_err_set(lack, "the index is not up to date: %s", state.cause.text);
    else if (waiter->awaits_checkpoint || waiter->lacks_checkpoint)
        tb_err_set(lack, "the log worker wrote no checkpoint, so the newest turns may be missing");
    else if (tb_index()->unlisted)
        tb_err_set(lack, "%s", tb_index()->unlisted());
    return lack->text[0] ? lack->text : NULL;
}

/* If the index turns out to be damaged, the request goes on waiting, for a new one. */
static void answer_waiter(waiter_t *waiter, tb_index_progress_t progress) {
    tb_query_t *query = waiter->query;
    tb_index_progress_t ending = TB_INDEX_STUCK;
    if (tb_index()->is_open()) {
        tb_err_t lack = {""};
        query->answer.len = 0;
        if (!waiter->answer(query, describe_lack(waiter, progress, &lack))) {
            free_waiter(waiter);
            return;
        }
        if ((ending = tb_index()->end_reading(&state.cause)) == TB_INDEX_BEHIND)
            return;
    }
    free_waiter(waiter);
    if (ending == TB_INDEX_UP_TO_DATE)
        tb_query_finish(query);
    else
        tb_query_fail(query, TB_QUERY_UNAVAILABLE, "the index cannot be used: %s",
                      state.cause.text);
}

static bool is_ready(const waiter_t *waiter, tb_index_progress_t progress) {
    if (progress == TB_INDEX_STUCK || progress == TB_INDEX_AWAY ||
        (progress == TB_INDEX_UP_TO_DATE && !waiter->awaits_checkpoint))
        return true;
    return tb_clock_now() >= waiter->deadline && (state.is_worker || progress == TB_INDEX_BUSY);
}

/* An answer may start further requests or remove logs, so each gets a step of its own. */
static bool answer_one(tb_index_progress_t progress) {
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
    const tb_index_progress_t progress =
        tb_index()->step(tb_list_first(&state.waiters) != NULL, &state.cause);
    if (progress == TB_INDEX_ENDING) {
        tb_log(TB_WARN, "%s, so this worker restarts", state.cause.text);
        tb_loop_stop();
        return;
    }
    if (progress == TB_INDEX_STUCK && state.is_worker && !state.has_logged_cause)
        tb_log(TB_WARN, "the index is not kept up to date: %s", state.cause.text);
    if (progress == TB_INDEX_BEHIND && !state.is_worker && ++state.command_steps == QUIET_STEPS)
        tb_log(TB_INFO, "bringing the index up to date, which takes a while for a large history");
    if (progress != TB_INDEX_BEHIND)
        state.has_logged_cause = progress == TB_INDEX_STUCK;
    const bool has_answered = answer_one(progress);
    if (tb_list_first(&state.waiters))
        tb_timer_set(state.timer, has_answered || progress == TB_INDEX_BEHIND ? 0 : RETRY_PAUSE);
    else if (state.is_worker)
        tb_timer_set(state.timer, progress == TB_INDEX_BEHIND ? 0 : POLL_INTERVAL);
}

static void step_after(tb_ms_t delay) {
    if (!state.timer)
        state.timer = tb_timer_new(on_timer, NULL);
    tb_timer_set(state.timer, delay);
}

static void take_up_request(void) {
    if (tb_index()->note_request)
        tb_index()->note_request();
    step_after(0);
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
    take_up_request();
}

void tb_indexer_answer(tb_query_t *query, tb_indexer_answer_t *answer) {
    waiter_t *waiter = tb_alloc(sizeof *waiter);
    *waiter = (waiter_t){.query = query,
                         .answer = answer,
                         .deadline = tb_clock_now() +
                                     (state.is_worker ? WORKER_PATIENCE : COMMAND_PATIENCE),
                         .awaits_checkpoint = state.is_worker && tb_index()->follows_checkpoints};
    tb_list_append(&state.waiters, &waiter->link);
    if (!waiter->awaits_checkpoint) {
        take_up_request();
        return;
    }
    step_after(RETRY_PAUSE);
    tb_log_link_ask(TB_IPC_CHECKPOINT, TB_STR(""), on_checkpoint, waiter);
}

/* ---- Removing ---- */

bool tb_indexer_remove(const char *const *ids, size_t count, tb_err_t *err) {
    if (state.is_worker && !tb_list_first(&state.waiters))
        step_after(POLL_INTERVAL / 5); /* Further batches may hit the same shards. */
    return !tb_index()->remove || tb_index()->remove(ids, count, err);
}

/* ---- Life ---- */

void tb_indexer_start(void) {
    state.is_worker = true;
    if (tb_index()->start_in_worker)
        tb_index()->start_in_worker();
    step_after(POLL_INTERVAL); /* The start belongs to the first turns. */
}

void tb_indexer_stop(void) {
    for (tb_link_t *link; (link = tb_list_first(&state.waiters));) {
        waiter_t *waiter = TB_OWNER(link, waiter_t, link);
        tb_query_t *query = waiter->query;
        free_waiter(waiter);
        tb_query_fail(query, TB_QUERY_UNAVAILABLE, "the query worker is stopping; try again");
    }
    tb_index()->close();
    tb_timer_free(state.timer);
    state.timer = NULL;
}
