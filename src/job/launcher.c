#include "job/launcher.h"

#include "core/loop.h"
#include "job/process.h"

#include <string.h>

/* The least time between two of the server's lists. It limits how fast a compromised server could
 * have Jobs started. */
#define LIST_PAUSE 20

static struct {
    const tb_launcher_t *launcher;
    const tb_conf_t *conf;
    tb_ipc_t *server;
    tb_buf_t wanted, observed;
    bool knows_wanted, knows_observed;
    tb_buf_t next_wanted; /* The latest list, until the pause is over. */
    bool has_next;
    tb_timer_t *pause;
} state;

/* Each item of either list starts with its tb_job_ref_t. */
static bool contains(const tb_buf_t *list, size_t item_size, const tb_job_ref_t *job) {
    for (size_t at = 0; at + item_size <= list->len; at += item_size)
        if (strncmp(((const tb_job_ref_t *)(list->data + at))->id, job->id, sizeof job->id) == 0)
            return true;
    return false;
}

static bool may_start(const tb_job_ref_t *job) {
    if (!tb_job_ref_launch(job, state.conf))
        return false;
    const tb_job_ref_t *wanted = (const tb_job_ref_t *)state.wanted.data;
    size_t count = 0;
    for (size_t i = 0; i < state.wanted.len / sizeof *wanted; i++)
        if (tb_job_ref_same_subject(&wanted[i], job) && ++count > TB_JOBS_EACH_MAX)
            return false;
    return true;
}

static void reconcile(void) {
    if (!state.knows_observed)
        return;
    if (!state.knows_wanted) {
        tb_ipc_send(state.server,
                    &(tb_ipc_msg_t){TB_IPC_FOUND, .body = tb_buf_str(&state.observed)});
        return;
    }
    const tb_job_state_t *observed = (const tb_job_state_t *)state.observed.data;
    for (size_t i = 0; i < state.observed.len / sizeof *observed; i++) {
        if (!contains(&state.wanted, sizeof(tb_job_ref_t), &observed[i].ref))
            state.launcher->stop(&observed[i].ref);
        else if (observed[i].ended)
            tb_ipc_send(state.server,
                        &(tb_ipc_msg_t){TB_IPC_JOB_ENDED, .body = TB_BYTES_OF(observed[i])});
    }
    const tb_job_ref_t *wanted = (const tb_job_ref_t *)state.wanted.data;
    for (size_t i = 0; i < state.wanted.len / sizeof *wanted; i++)
        if (!contains(&state.observed, sizeof *observed, &wanted[i]) && may_start(&wanted[i]))
            state.launcher->start(state.conf, &wanted[i]);
}

static void replace(tb_buf_t *list, bool *known, tb_str_t items) {
    list->len = 0;
    tb_buf_add(list, items);
    *known = true;
    reconcile();
}

void tb_launcher_observed(tb_str_t states) {
    replace(&state.observed, &state.knows_observed, states);
}

static void take_wanted(void *unused) {
    (void)unused;
    if (!state.has_next)
        return;
    state.has_next = false;
    /* A server sends a list as it starts, which must not delay the Job of its first turn. */
    if (state.knows_wanted)
        tb_timer_set(state.pause, LIST_PAUSE);
    replace(&state.wanted, &state.knows_wanted, tb_buf_str(&state.next_wanted));
}

static bool are_valid(tb_str_t refs) {
    for (; refs.len >= sizeof(tb_job_ref_t); refs = tb_str_skip(refs, sizeof(tb_job_ref_t)))
        if (!tb_job_ref_valid((const tb_job_ref_t *)refs.ptr))
            return false;
    return refs.len == 0;
}

static void on_wanted(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    if (!are_valid(msg->body))
        tb_die("the server asked for a Job that cannot exist");
    state.next_wanted.len = 0;
    tb_buf_add(&state.next_wanted, msg->body);
    state.has_next = true;
    if (!tb_timer_is_set(state.pause))
        take_wanted(NULL);
}

static void on_live_replicas(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    if (state.launcher->see_replicas)
        state.launcher->see_replicas(msg->body);
}

static void link_server(tb_worker_id_t peer, int fd) {
    (void)peer;
    static const tb_ipc_route_t routes[TB_IPC_COUNT] = {
        [TB_IPC_WANTED] = {on_wanted, .max_len = TB_JOBS_MAX * sizeof(tb_job_ref_t)},
        [TB_IPC_LIVE_REPLICAS] = {on_live_replicas, .max_len = TB_LIVE_REPLICAS_MAX},
    };
    state.knows_wanted = state.has_next = false;
    tb_worker_link(&state.server, fd, routes);
    reconcile();
}

static bool start(const tb_conf_t *conf, tb_err_t *err) {
    state.conf = conf;
    state.pause = tb_timer_new(take_wanted, NULL);
    state.launcher = tb_launchers[conf->launcher];
    return !state.launcher->open || state.launcher->open(conf, err);
}

/* The server may have got this catalog first, and already asked for a Job of a new model. */
static void reload(const tb_conf_t *conf) {
    state.conf = conf;
    reconcile();
}

static void drain(void) {
    if (state.launcher->drain)
        state.launcher->drain();
    else
        tb_loop_stop();
}

const tb_worker_t tb_launcher_worker = {
    .name = "launcher",
    .start = start,
    .reload = reload,
    .link = link_server,
    .drain = drain,
    .routes = {[TB_IPC_JOBS] = {tb_process_on_jobs,
                                .max_len = TB_JOBS_MAX * sizeof(tb_job_state_t)}},
};
