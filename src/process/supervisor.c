#include "process/supervisor.h"

#include "core/file.h"
#include "core/loop.h"
#include "core/socket.h"
#include "process/children.h"
#include "process/process.h"
#include "process/watchdog.h"

#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/resource.h>

#define RESPAWN_FIRST 50
#define RESPAWN_LONGEST (5 * TB_SECOND)
/* If a worker dies after running this long, the delay before its restart is the shortest again. */
#define STABLE_AFTER (10 * TB_SECOND)
#define QUERY_NICENESS 5 /* Turns come first, also while that worker is starting. */

typedef struct {
    tb_worker_id_t id;
    pid_t pid; /* 0 while it is down. */
    const char *name;
    tb_ipc_route_t routes[TB_IPC_COUNT];
    tb_ipc_t *ipc;
    /* The number of the configuration that the worker uses; 0 until it is ready. */
    uint64_t generation;
    uint64_t starts, hangs;
    tb_watched_t *watched; /* NULL while it is down. */
    /* Since a worker of this role was last ready: how many have failed, and how many checks the
     * watchdog has made. */
    unsigned failures, unready_checks;
    bool has_hung;
    tb_ms_t started, backoff;
    tb_timer_t *timer; /* While the worker is down, fires at its next start. */
} worker_t;

static struct {
    const tb_supervisor_t *owner;
    int conf_fd, key_pair_fd, signing_key_fd, lock_fd;
    uint64_t generation;
    /* What the server was last told. */
    tb_worker_state_t told[TB_WORKER_COUNT];
    uint64_t told_job_hangs;
} state = {.conf_fd = -1, .key_pair_fd = -1, .signing_key_fd = -1};

static worker_t workers[TB_WORKER_COUNT];
static worker_t *const server = &workers[TB_WORKER_SERVER];

#define EACH_WORKER(worker)                                                                        \
    for (worker_t * (worker) = workers; (worker) < workers + TB_WORKER_COUNT; (worker)++)

bool tb_supervisor_send(tb_worker_id_t id, const tb_ipc_msg_t *msg) {
    tb_ipc_send(workers[id].ipc, msg);
    return workers[id].ipc != NULL;
}

void tb_supervisor_signal(tb_worker_id_t id, int signal) {
    if (workers[id].pid)
        kill(workers[id].pid, signal);
}

tb_worker_state_t tb_supervisor_state(tb_worker_id_t id) {
    const worker_t *worker = &workers[id];
    /* The first replacement may take long to start, as long as it does not hang. */
    const bool is_being_replaced = worker->ipc && worker->failures == 1;
    return (tb_worker_state_t){
        .starts = worker->starts,
        .hangs = worker->hangs,
        .pid = worker->pid,
        .ready = worker->ipc && worker->generation > 0,
        .stalled = worker->has_hung || (worker->watched && tb_watchdog_is_stalled(worker->watched)),
        .lost = worker->unready_checks > TB_WATCHDOG_CHECKS && !is_being_replaced};
}

/* Sends the server each worker's state, which it needs for its metrics and for /readyz. */
static void send_states(void) {
    EACH_WORKER (worker)
        state.told[worker->id] = tb_supervisor_state(worker->id);
    state.told_job_hangs = tb_children_hangs();
    tb_ipc_send(server->ipc, &(tb_ipc_msg_t){TB_IPC_WORKERS, .id = state.told_job_hangs,
                                             .body = TB_BYTES_OF(state.told)});
}

void tb_supervisor_review(void) {
    bool has_changed = state.told_job_hangs != tb_children_hangs();
    EACH_WORKER (worker) {
        const tb_worker_state_t now = tb_supervisor_state(worker->id);
        const tb_worker_state_t *told = &state.told[worker->id];
        has_changed |= now.stalled != told->stalled || now.lost != told->lost;
    }
    if (has_changed)
        send_states();
}

static void after_watchdog_check(void) {
    EACH_WORKER (worker)
        if ((worker->failures > 0 || (worker->pid && !worker->ipc)) &&
            state.owner->is_needed(worker->id))
            worker->unready_checks++;
    tb_supervisor_review();
}

/* ---- The configuration ---- */

static void send_region(const worker_t *worker, tb_ipc_type_t type, int fd) {
    tb_ipc_send(worker->ipc, &(tb_ipc_msg_t){type, .id = state.generation, .has_fd = true,
                                             .fd = fcntl(fd, F_DUPFD_CLOEXEC, 0)});
}

static void send_conf(worker_t *worker) {
    if (worker == server && state.key_pair_fd >= 0)
        send_region(worker, TB_IPC_TLS_KEY_PAIR, state.key_pair_fd);
    if (worker->id == TB_WORKER_LOG && state.signing_key_fd >= 0)
        send_region(worker, TB_IPC_SIGNING_KEY, state.signing_key_fd);
    send_region(worker, TB_IPC_CONF, state.conf_fd);
}

static void start_worker(worker_t *worker);

static bool are_all_configured(void) {
    EACH_WORKER (worker)
        if (worker->pid && worker->generation != state.generation)
            return false;
    return true;
}

static void check_settled(void) {
    if (are_all_configured())
        state.owner->settled();
}

void tb_supervisor_start_late_workers(void) {
    EACH_WORKER (worker)
        if (worker->starts == 0)
            start_worker(worker);
}

void tb_supervisor_configure(int conf_fd) {
    tb_close(state.conf_fd);
    state.conf_fd = conf_fd;
    state.generation++;
    EACH_WORKER (worker)
        if (worker->ipc)
            send_conf(worker);
        else if (state.owner && !worker->pid && !tb_timer_is_set(worker->timer))
            start_worker(worker); /* The new configuration may need it. */
    if (state.owner)
        check_settled();
}

void tb_supervisor_set_signing_key(int fd) {
    tb_close(state.signing_key_fd);
    state.signing_key_fd = fd;
}

void tb_supervisor_set_key_pair(int fd) {
    tb_close(state.key_pair_fd);
    state.key_pair_fd = fd;
}

static void on_link_ended(void *ctx, const char *broken_rule);

static void on_ready(void *ctx, const tb_ipc_msg_t *msg) {
    worker_t *worker = ctx;
    if (msg->id <= worker->generation || msg->id > state.generation) {
        on_link_ended(worker, "it confirmed a configuration out of turn");
        return;
    }
    const bool is_first = worker->generation == 0;
    worker->generation = msg->id;
    if (is_first) {
        worker->failures = worker->unready_checks = 0;
        worker->has_hung = false;
        send_states();
        tb_log(TB_INFO, "%s worker is ready (pid %d)", worker->name, (int)worker->pid);
    }
    if (are_all_configured())
        tb_supervisor_start_late_workers();
    check_settled();
}

/* ---- Links ---- */

/* The workers that talk to each other. If a link cannot be made, the second one is started again.
 */
static const tb_worker_id_t links[][2] = {
    {TB_WORKER_SERVER, TB_WORKER_LOG},   {TB_WORKER_SERVER, TB_WORKER_LAUNCHER},
    {TB_WORKER_SERVER, TB_WORKER_MCP},   {TB_WORKER_LOG, TB_WORKER_QUERY},
    {TB_WORKER_SERVER, TB_WORKER_QUERY}, {TB_WORKER_SERVER, TB_WORKER_TRACE},
    {TB_WORKER_SERVER, TB_WORKER_WATCH},
};

static void link_workers(const worker_t *first, const worker_t *second) {
    int ends[2];
    if (!first->ipc || !second->ipc)
        return;
    if (!tb_socket_pair(ends)) {
        tb_log(TB_ERROR, "cannot link the %s worker; check the limit on open files", second->name);
        tb_supervisor_signal(second->id, SIGKILL);
        return;
    }
    tb_ipc_send(second->ipc,
                &(tb_ipc_msg_t){TB_IPC_LINK, .id = first->id, .has_fd = true, .fd = ends[0]});
    tb_ipc_send(first->ipc,
                &(tb_ipc_msg_t){TB_IPC_LINK, .id = second->id, .has_fd = true, .fd = ends[1]});
}

static void on_link_ended(void *ctx, const char *broken_rule) {
    worker_t *worker = ctx;
    tb_ipc_close(worker->ipc);
    worker->ipc = NULL;
    send_states();
    state.owner->unlinked(worker->id);
    if (broken_rule)
        tb_log(TB_ERROR, "killing the %s worker: %s", worker->name, broken_rule);
    /* A worker that has closed its link but still runs would go on serving, and no reload could
     * reach it. */
    tb_supervisor_signal(worker->id, SIGKILL);
}

/* ---- Starting and dying ---- */

static void worker_failed(worker_t *worker, const char *cause) {
    if (!state.owner->failed(cause))
        return;
    worker->failures++;
    if (tb_clock_now() - worker->started > STABLE_AFTER)
        worker->backoff = 0;
    worker->backoff = tb_backoff(worker->backoff, RESPAWN_FIRST, RESPAWN_LONGEST);
    tb_log(TB_WARN, "%s; starting it again in %g s", cause, TB_SECONDS(worker->backoff));
    tb_timer_set(worker->timer, worker->backoff);
    check_settled();
}

/* It is replaced only once it has ended, so two log workers never write side by side. */
static void on_killed_for_hanging(void *ctx) {
    worker_t *worker = ctx;
    worker->hangs++;
    worker->has_hung = true;
    on_link_ended(worker, NULL);
}

static void start_worker(worker_t *worker) {
    if (!state.owner->is_needed(worker->id))
        return;
    char title[64];
    snprintf(title, sizeof title, TB_TITLE "%s worker", worker->name);
    tb_err_t err;
    tb_child_fds_t fds;
    worker->started = tb_clock_now();
    worker->starts++;
    const pid_t pid = tb_process_start(title, state.lock_fd, &fds, &err);
    if (pid < 0) {
        tb_err_set(&err, "%s worker: %s", worker->name, err.text);
        worker_failed(worker, err.text);
        return;
    }
    worker->pid = pid;
    worker->watched =
        tb_watchdog_add(title + strlen(TB_TITLE), pid, fds.ping_fd, on_killed_for_hanging, worker);
    if (worker->id == TB_WORKER_QUERY)
        setpriority(PRIO_PROCESS, (id_t)pid, getpriority(PRIO_PROCESS, 0) + QUERY_NICENESS);
    worker->ipc = tb_ipc_open(fds.link_fd, worker->routes, on_link_ended, worker);
    state.owner->starting(worker->id);
    send_conf(worker);
    for (size_t i = 0; i < TB_COUNT(links); i++)
        if (links[i][0] == worker->id || links[i][1] == worker->id)
            link_workers(&workers[links[i][0]], &workers[links[i][1]]);
    send_states();
    state.owner->linked(worker->id);
}

static void on_worker_timer(void *worker) {
    start_worker(worker);
}

void tb_supervisor_start(const tb_supervisor_t *owner, int lock_fd) {
    state.owner = owner;
    state.lock_fd = lock_fd;
    EACH_WORKER (worker) {
        worker->id = (tb_worker_id_t)(worker - workers);
        worker->name = tb_worker_names[worker->id];
        memcpy(worker->routes, owner->routes[worker->id], sizeof worker->routes);
        worker->routes[TB_IPC_READY] = (tb_ipc_route_t){.handle = on_ready};
        worker->timer = tb_timer_new(on_worker_timer, worker);
    }
    tb_watchdog_after_each_check(after_watchdog_check);
    EACH_WORKER (worker)
        if (!owner->may_start_late(worker->id))
            start_worker(worker);
}

static bool reap_worker(worker_t *worker, int status) {
    tb_err_t cause;
    tb_err_set(&cause, "%s worker (pid %d) %s", worker->name, (int)worker->pid,
               tb_process_describe_exit(status).text);
    worker->pid = 0;
    worker->generation = 0;
    tb_watchdog_remove(worker->watched);
    worker->watched = NULL;
    on_link_ended(worker, NULL);
    if (state.owner->is_needed(worker->id) && tb_process_was_outdated(status)) {
        tb_timer_set(worker->timer, RESPAWN_FIRST);
        check_settled();
    } else if (state.owner->is_needed(worker->id)) {
        worker_failed(worker, cause.text);
    } else if (!tb_process_stopped_cleanly(status)) {
        tb_log(TB_ERROR, "%s", cause.text);
        return false;
    }
    return true;
}

bool tb_supervisor_reap(pid_t pid, int status) {
    EACH_WORKER (worker)
        if (worker->pid == pid)
            return reap_worker(worker, status);
    return true;
}
