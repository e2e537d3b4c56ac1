#include "core/master.h"

#include "core/children.h"
#include "core/control.h"
#include "core/file.h"
#include "core/lock.h"
#include "core/loop.h"
#include "core/process.h"
#include "core/shm.h"
#include "core/socket.h"

#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

#define RESPAWN_FIRST 50
#define RESPAWN_LONGEST (5 * TB_SECOND)
/* A worker that lived this long starts its backoff afresh. */
#define STABLE_AFTER (10 * TB_SECOND)
/* For a worker to start, or to take a new configuration. */
#define READY_LIMIT (20 * TB_SECOND)
#define EXIT_LIMIT (10 * TB_SECOND)

typedef enum { STARTING, RUNNING, DRAINING, STOPPING } phase_t;

typedef struct {
    const char *name;
    const tb_ipc_route_t *routes;
    pid_t pid; /* 0 while it is down. */
    tb_ipc_t *ipc;
    uint64_t generation; /* Of the configuration that it has taken; 0 until it is ready. */
    tb_ms_t started, backoff;
    tb_timer_t *timer; /* While it is down, its next start; else the end of its time to answer. */
} worker_t;

static struct {
    const char *conf_path;
    tb_conf_t *conf;
    int conf_fd, history_lock;
    uint64_t generation, announced;
    phase_t phase;
    tb_timer_t *overdue;
    int status;
} master;

static void on_ready(void *ctx, const tb_ipc_msg_t *msg);
static void on_job_start(void *ctx, const tb_ipc_msg_t *msg);
static void on_job_stop(void *ctx, const tb_ipc_msg_t *msg);

static const tb_ipc_route_t plain_routes[TB_MSG_COUNT] = {[TB_MSG_READY] = {on_ready}};
static const tb_ipc_route_t launcher_routes[TB_MSG_COUNT] = {
    [TB_MSG_READY] = {on_ready},
    [TB_MSG_JOB_START] = {on_job_start, TB_ROUTE_OF(tb_job_ref_t)},
    [TB_MSG_JOB_STOP] = {on_job_stop, TB_ROUTE_OF(tb_job_ref_t)},
};

static worker_t workers[TB_WORKER_COUNT] = {
    [TB_WORKER_SERVER] = {.name = "server", .routes = plain_routes},
    [TB_WORKER_LOG] = {.name = "log", .routes = plain_routes},
    [TB_WORKER_LAUNCHER] = {.name = "launcher", .routes = launcher_routes},
};
static worker_t *const server = &workers[TB_WORKER_SERVER];
static worker_t *const launcher = &workers[TB_WORKER_LAUNCHER];

#define EACH_WORKER(worker)                                                                        \
    for (worker_t * (worker) = workers; (worker) < workers + TB_WORKER_COUNT; (worker)++)

static void signal_worker(const worker_t *worker, int signal) {
    if (worker->pid)
        kill(worker->pid, signal);
}

/* ---- Child Jobs ---- */

static void send_jobs(void) {
    tb_buf_t states = {0};
    tb_children_list(&states);
    tb_ipc_send(launcher->ipc, &(tb_ipc_msg_t){TB_MSG_JOBS, .body = tb_buf_str(&states)});
    tb_buf_free(&states);
}

static void on_job_start(void *ctx, const tb_ipc_msg_t *msg) {
    (void)ctx;
    if (master.phase == STOPPING)
        return;
    const int fd = tb_children_start(master.conf, (const tb_job_ref_t *)msg->body.ptr);
    if (fd >= 0)
        tb_ipc_send(server->ipc, &(tb_ipc_msg_t){TB_MSG_JOB_SOCKET, .has_fd = true, .fd = fd});
}

static void on_job_stop(void *ctx, const tb_ipc_msg_t *msg) {
    (void)ctx;
    tb_children_stop((const tb_job_ref_t *)msg->body.ptr);
}

/* ---- Ending ---- */

static void signal_all(int signal) {
    EACH_WORKER (worker)
        signal_worker(worker, signal);
    tb_children_signal_all(signal);
}

static void on_overdue(void *unused) {
    (void)unused;
    tb_log(TB_ERROR, "a process did not exit in time, and is being killed");
    if (master.phase == DRAINING)
        signal_worker(server, SIGKILL);
    else
        signal_all(SIGKILL);
}

/* The other processes outlast the server, which needs them for its last turns. */
static void continue_ending(void) {
    if (master.phase == DRAINING && !server->pid) {
        master.phase = STOPPING;
        signal_all(SIGTERM);
        tb_timer_set(master.overdue, EXIT_LIMIT);
    }
    if (master.phase != STOPPING || tb_children_running())
        return;
    EACH_WORKER (worker)
        if (worker->pid)
            return;
    tb_loop_stop();
}

static void quit(void *unused) {
    (void)unused;
    if (master.phase >= DRAINING)
        return;
    master.phase = DRAINING;
    signal_worker(server, SIGTERM);
    tb_timer_set(master.overdue, master.conf->grpc.drain_timeout + EXIT_LIMIT);
    continue_ending();
}

static void stop(void) {
    quit(NULL);
    signal_worker(server, SIGKILL);
    tb_children_signal_all(SIGKILL);
}

/* A person who presses Ctrl-C twice does not want to wait. */
static void on_interrupt(void *unused) {
    if (master.phase >= DRAINING)
        stop();
    else
        quit(unused);
}

/* ---- Workers ---- */

static void send_conf(worker_t *worker) {
    const int fd = fcntl(master.conf_fd, F_DUPFD_CLOEXEC, 0);
    tb_ipc_send(worker->ipc,
                &(tb_ipc_msg_t){TB_MSG_CONF, .id = master.generation, .has_fd = true, .fd = fd});
    tb_timer_set(worker->timer, READY_LIMIT);
}

static void link_to_server(const worker_t *worker) {
    int ends[2];
    if (worker == server || !worker->ipc || !server->ipc)
        return;
    if (!tb_socket_pair(ends)) {
        tb_log(TB_ERROR, "cannot link the %s worker; check the limit on open files", worker->name);
        signal_worker(worker, SIGKILL);
        return;
    }
    tb_ipc_send(worker->ipc, &(tb_ipc_msg_t){TB_MSG_LINK, .id = TB_WORKER_SERVER, .has_fd = true,
                                             .fd = ends[0]});
    tb_ipc_send(server->ipc, &(tb_ipc_msg_t){TB_MSG_LINK, .id = (uint64_t)(worker - workers),
                                             .has_fd = true, .fd = ends[1]});
}

static void on_link_ended(void *ctx, const char *fault) {
    worker_t *worker = ctx;
    tb_ipc_close(worker->ipc);
    worker->ipc = NULL;
    if (!fault)
        return;
    tb_log(TB_ERROR, "killing the %s worker: %s", worker->name, fault);
    signal_worker(worker, SIGKILL);
}

/* Tells of a start or a reload, once every worker that is up has taken its configuration. */
static void announce(void) {
    EACH_WORKER (worker)
        if (worker->pid && worker->generation != master.generation)
            return;
    if (master.phase == STARTING) {
        master.phase = RUNNING;
        tb_log(TB_INFO, "listening on %s", master.conf->grpc.listen);
        tb_log(TB_INFO, "ready");
    } else if (master.announced != master.generation) {
        tb_log(TB_INFO, "reloaded");
    }
    master.announced = master.generation;
    tb_control_answer(TB_MSG_RELOAD, NULL);
}

static void on_ready(void *ctx, const tb_ipc_msg_t *msg) {
    worker_t *worker = ctx;
    if (worker->generation == 0)
        tb_log(TB_INFO, "%s worker is ready (pid %d)", worker->name, (int)worker->pid);
    worker->generation = msg->id;
    if (worker->generation == master.generation)
        tb_timer_clear(worker->timer);
    announce();
}

static void worker_failed(worker_t *worker, const char *cause) {
    if (master.phase == STARTING) {
        tb_log(TB_ERROR, "%s; cannot start", cause);
        master.status = 1;
        quit(NULL);
        return;
    }
    if (tb_clock_now() - worker->started > STABLE_AFTER)
        worker->backoff = 0;
    worker->backoff = tb_backoff(worker->backoff, RESPAWN_FIRST, RESPAWN_LONGEST);
    tb_log(TB_WARN, "%s; starting it again in %g s", cause, TB_SECONDS(worker->backoff));
    tb_timer_set(worker->timer, worker->backoff);
    announce();
}

static bool is_needed(const worker_t *worker) {
    if (worker == launcher && master.conf->launcher == TB_LAUNCHER_EXTERNAL)
        return false;
    return master.phase < (worker == server ? DRAINING : STOPPING);
}

static void start_worker(worker_t *worker) {
    if (!is_needed(worker))
        return;
    char title[64];
    snprintf(title, sizeof title, TB_TITLE "%s worker", worker->name);
    tb_err_t err;
    int fd;
    worker->started = tb_clock_now();
    const pid_t pid = tb_process_start(title, master.history_lock, &fd, &err);
    if (pid < 0) {
        tb_err_set(&err, "%s worker: %s", worker->name, err.text);
        worker_failed(worker, err.text);
        return;
    }
    worker->pid = pid;
    worker->ipc = tb_ipc_open(fd, worker->routes, on_link_ended, worker);
    send_conf(worker);
    EACH_WORKER (peer)
        if (peer == worker || worker == server)
            link_to_server(peer);
    if (worker == launcher)
        send_jobs();
}

static void on_worker_timer(void *ctx) {
    worker_t *worker = ctx;
    if (worker->pid)
        on_link_ended(worker, "it did not take its configuration in time");
    else
        start_worker(worker);
}

static void reap_worker(worker_t *worker, int status) {
    tb_err_t cause;
    tb_err_set(&cause, "%s worker (pid %d) %s", worker->name, (int)worker->pid,
               tb_process_ending(status).text);
    on_link_ended(worker, NULL);
    tb_timer_clear(worker->timer);
    worker->pid = 0;
    worker->generation = 0;
    if (is_needed(worker)) {
        worker_failed(worker, cause.text);
    } else if (status != 0 && !(WIFSIGNALED(status) &&
                                (WTERMSIG(status) == SIGTERM || WTERMSIG(status) == SIGKILL))) {
        tb_log(TB_ERROR, "%s", cause.text);
        master.status = 1;
    }
}

static void on_child_ended(void *unused) {
    (void)unused;
    int status;
    for (pid_t pid; (pid = waitpid(-1, &status, WNOHANG)) > 0;) {
        EACH_WORKER (worker)
            if (worker->pid == pid)
                reap_worker(worker, status);
        tb_children_reap(pid, status);
    }
    continue_ending();
}

/* ---- The configuration ---- */

/* Takes over `conf`. */
static bool adopt(tb_conf_t *conf, tb_err_t *err) {
    const int fd = tb_shm_publish((tb_str_t){(const char *)conf, tb_conf_size(conf)}, err);
    if (fd < 0) {
        free(conf);
        return false;
    }
    free(master.conf);
    tb_close(master.conf_fd);
    master.conf = conf;
    master.conf_fd = fd;
    master.generation++;
    tb_log_set_level(conf->log_level);
    if (conf->model_count == 0)
        tb_log(TB_WARN, "%s has no models, so every turn will be refused", master.conf_path);
    return true;
}

static void reload(void *unused) {
    (void)unused;
    tb_err_t err = {"the master is stopping"};
    tb_conf_t *conf =
        master.phase < DRAINING ? tb_conf_load(master.conf_path, master.conf, &err) : NULL;
    if (!conf || !adopt(conf, &err)) {
        tb_err_set(&err, "%s (the previous configuration is still in use)", err.text);
        tb_log(TB_ERROR, "%s", err.text);
        tb_control_answer(TB_MSG_RELOAD, err.text);
        return;
    }
    EACH_WORKER (worker)
        if (worker->ipc)
            send_conf(worker);
    announce();
}

static void on_command(void *connection, const tb_ipc_msg_t *msg) {
    tb_control_hold(connection, msg->type == TB_MSG_RELOAD ? TB_MSG_RELOAD : TB_MSG_QUIT);
    if (msg->type == TB_MSG_RELOAD)
        reload(NULL);
    else if (msg->type == TB_MSG_QUIT)
        quit(NULL);
    else
        stop();
}

static const tb_ipc_route_t control_routes[TB_MSG_COUNT] = {
    [TB_MSG_RELOAD] = {on_command},
    [TB_MSG_QUIT] = {on_command},
    [TB_MSG_STOP] = {on_command},
};

/* ---- Life ---- */

static void supervise(void) {
    master.overdue = tb_timer_new(on_overdue, NULL);
    tb_children_init(send_jobs);
    EACH_WORKER (worker)
        worker->timer = tb_timer_new(on_worker_timer, worker);
    EACH_WORKER (worker)
        start_worker(worker);
    if (server->pid)
        tb_loop_run();
}

int tb_master_run(const char *conf_path, tb_conf_t *conf) {
    tb_log_set_name("master");
    tb_loop_on_signal(SIGCHLD, on_child_ended, NULL);
    tb_loop_on_signal(SIGHUP, reload, NULL);
    tb_loop_on_signal(SIGTERM, quit, NULL);
    tb_loop_on_signal(SIGINT, on_interrupt, NULL);
    master.conf_path = conf_path;
    master.conf_fd = master.history_lock = -1;
    tb_err_t err;
    int pid_lock = -1;
    const bool started =
        adopt(conf, &err) && (pid_lock = tb_lock_pid_file(master.conf->pid_file, &err)) >= 0 &&
        (master.history_lock = tb_lock_history(master.conf->history.dir, &err)) >= 0 &&
        tb_control_open(master.conf->pid_file, control_routes, &err);
    if (started) {
        supervise();
        tb_control_close();
    } else {
        tb_log(TB_ERROR, "%s", err.text);
    }
    if (pid_lock >= 0)
        unlink(master.conf->pid_file);
    tb_close(pid_lock);
    tb_close(master.history_lock);
    if (!started)
        return 1;
    /* Only now could another instance start in our place. */
    tb_log(TB_INFO, "stopped");
    tb_control_answer(TB_MSG_QUIT, NULL);
    return master.status;
}
