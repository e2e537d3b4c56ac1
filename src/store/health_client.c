#include "store/health_client.h"

#include "core/loop.h"

#define PROBE_INTERVAL TB_SECOND

static struct {
    void (*changed)(void);
    tb_ipc_t *const *worker;
    tb_timer_t *timer;
    /* Counted in ticks, so that a pause of this process is not held against the worker. */
    unsigned unanswered_ticks;
    bool awaits_reply, has_database;
    tb_database_stats_t database;
    tb_err_t problem;
} state;

static void set_problem(tb_str_t problem) {
    if (tb_str_is(problem, state.problem.text))
        return;
    tb_str_copy(state.problem.text, sizeof state.problem.text, problem);
    if (problem.len > 0)
        tb_log(TB_WARN, "not ready: %s", state.problem.text);
    else
        tb_log(TB_INFO, "turns can be stored again");
    state.changed();
}

static void probe(void) {
    state.awaits_reply = true;
    state.unanswered_ticks = 0;
    tb_ipc_send(*state.worker, &(tb_ipc_msg_t){.type = TB_IPC_PROBE});
    tb_timer_set(state.timer, PROBE_INTERVAL);
}

static void on_tick(void *unused) {
    (void)unused;
    if (!state.awaits_reply) {
        probe();
        return;
    }
    tb_timer_set(state.timer, PROBE_INTERVAL);
    if (*state.worker && ++state.unanswered_ticks == TB_STORE_STALL_LIMIT / PROBE_INTERVAL) {
        tb_err_t err;
        tb_err_set(&err, "the log worker has not answered for %g s; check %s",
                   TB_SECONDS(TB_STORE_STALL_LIMIT),
                   state.has_database ? "the database" : "the history's volume");
        set_problem(tb_str(err.text));
    }
}

void tb_health_client_init(bool has_database, void (*changed)(void)) {
    state.has_database = has_database;
    state.changed = changed;
    state.timer = tb_timer_new(on_tick, NULL);
}

const char *tb_health_client_problem(void) {
    return state.problem.text[0] ? state.problem.text : NULL;
}

tb_database_stats_t tb_health_client_database(void) {
    tb_database_stats_t stats = state.database;
    if (!state.worker || !*state.worker)
        stats.replicas = 0;
    return stats;
}

void tb_health_client_link(tb_ipc_t *const *worker) {
    state.worker = worker;
    if (state.timer)
        probe();
}

void tb_health_client_on_reply(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    state.awaits_reply = false;
    set_problem(msg->body);
}

void tb_health_client_on_stats(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    memcpy(&state.database, msg->body.ptr, sizeof state.database);
}
