#include "process/master.h"

#include "core/file.h"
#include "core/guard.h"
#include "core/log_output.h"
#include "core/signing.h"
#include "core/socket.h"
#include "process/children.h"
#include "process/command_relay.h"
#include "process/console_relay.h"
#include "process/control.h"
#include "process/exec_tokens.h"
#include "process/lock_wait.h"
#include "process/master_status.h"
#include "process/process.h"
#include "process/renewal.h"
#include "process/sandbox.h"
#include "process/shm.h"
#include "process/supervisor.h"
#include "process/systemd.h"
#include "process/watchdog.h"

#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

#define EXIT_LIMIT (10 * TB_SECOND)
#define STATUS_LIMIT (2 * TB_SECOND)
/* A reset waits for the running turn, which turns.timeout limits. This extra time is for the log
 * reads and syncs of that turn and of the reset. */
#define RESET_MARGIN (300 * TB_SECOND)
#define ERASE_LIMIT (300 * TB_SECOND) /* It stops the turns, and so waits only for the disk. */
#define LOCK_CHECK_INTERVAL TB_SECOND

typedef enum { STARTING, RUNNING, DRAINING, STOPPING } phase_t;

static struct {
    const char *conf_path;
    const tb_conf_t *conf; /* In the shared memory that the workers read too. */
    /* Not logged yet, since some worker has not confirmed the change. */
    bool was_reloaded, was_renewed, has_new_catalog, has_new_clients;
    phase_t phase;
    tb_ms_t started;
    tb_timer_t *exit_deadline;
    tb_history_lock_t *history_lock; /* NULL while it waits for that, and with a database. */
    tb_timer_t *lock_check;
    int status;
} master;

static bool is_sidecar(void) {
    return master.conf->mode == TB_MODE_SIDECAR;
}

static bool is_up(tb_worker_id_t id) {
    return tb_supervisor_state(id).pid != 0;
}

/* ---- Child Jobs ---- */

static void send_jobs(void) {
    tb_buf_t states = {0};
    tb_children_list(&states);
    tb_supervisor_send(TB_WORKER_LAUNCHER,
                       &(tb_ipc_msg_t){TB_IPC_JOBS, .body = tb_buf_str(&states)});
    tb_buf_free(&states);
}

static void on_job_start(void *ctx, const tb_ipc_msg_t *msg) {
    (void)ctx;
    if (master.phase == STOPPING || master.conf->launcher != TB_LAUNCHER_PROCESS)
        return;
    const int fd = tb_children_start(master.conf, (const tb_job_ref_t *)msg->body.ptr);
    if (fd >= 0)
        tb_supervisor_send(TB_WORKER_SERVER,
                           &(tb_ipc_msg_t){TB_IPC_JOB_SOCKET, .has_fd = true, .fd = fd});
}

static void on_job_stop(void *ctx, const tb_ipc_msg_t *msg) {
    (void)ctx;
    tb_children_stop((const tb_job_ref_t *)msg->body.ptr);
}

/* ---- Shutdown ---- */

static void signal_all(int signal) {
    for (tb_worker_id_t id = 0; id < TB_WORKER_COUNT; id++)
        tb_supervisor_signal(id, signal);
    tb_children_signal_all(signal);
}

static void on_exit_deadline(void *unused) {
    (void)unused;
    tb_log(TB_ERROR, "a process did not exit in time, and is being killed");
    if (master.phase == DRAINING)
        tb_supervisor_signal(TB_WORKER_SERVER, SIGKILL);
    else
        signal_all(SIGKILL);
}

/* The server stops first, because it needs the other processes to finish its last turns. */
static void continue_shutdown(void) {
    if (master.phase == DRAINING && !is_up(TB_WORKER_SERVER)) {
        master.phase = STOPPING;
        signal_all(SIGTERM);
        tb_timer_set(master.exit_deadline, EXIT_LIMIT);
    }
    if (master.phase != STOPPING || tb_children_running())
        return;
    for (tb_worker_id_t id = 0; id < TB_WORKER_COUNT; id++)
        if (is_up(id))
            return;
    tb_loop_stop();
}

static void quit(void *unused) {
    (void)unused;
    if (master.phase >= DRAINING)
        return;
    master.phase = DRAINING;
    /* A sidecar takes no new client while it drains. */
    if (is_sidecar() && tb_supervisor_state(TB_WORKER_SERVER).ready)
        unlink(master.conf->sidecar.socket);
    tb_supervisor_signal(TB_WORKER_SERVER, SIGTERM);
    tb_timer_set(master.exit_deadline,
                 tb_conf_drain_delay(master.conf) + master.conf->grpc.drain_timeout + EXIT_LIMIT);
    continue_shutdown();
}

static void stop(void) {
    quit(NULL);
    tb_supervisor_signal(TB_WORKER_SERVER, SIGKILL);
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

static bool is_needed(tb_worker_id_t id) {
    if (id == TB_WORKER_LAUNCHER && master.conf->launcher == TB_LAUNCHER_EXTERNAL)
        return false;
    if (id == TB_WORKER_WATCH && master.conf->launcher != TB_LAUNCHER_KUBERNETES)
        return false;
    if (id == TB_WORKER_TRACE && !master.conf->tracing.otlp_url[0])
        return false;
    if (id == TB_WORKER_MCP && !master.conf->sidecar.has_mcp)
        return false;
    if (id == TB_WORKER_QUERY && is_sidecar() && master.conf->history.retention_days == 0 &&
        !master.conf->console.listen[0])
        return false;
    return master.phase < (id == TB_WORKER_SERVER ? DRAINING : STOPPING);
}

/* No turn needs the query worker, so it should not compete with the others for the CPUs. */
static bool may_start_late(tb_worker_id_t id) {
    return id == TB_WORKER_QUERY && !master.conf->console.listen[0];
}

/* The server listens once it has its configuration, and has to know every token by then. */
static void on_starting(tb_worker_id_t id) {
    if (id == TB_WORKER_SERVER)
        tb_exec_tokens_send();
    if (id == TB_WORKER_LOG && tb_conf_has_database(master.conf))
        tb_supervisor_send(id, &(tb_ipc_msg_t){.type = TB_IPC_USE_DATABASE});
    else if (id == TB_WORKER_LOG)
        tb_supervisor_send(
            id, &(tb_ipc_msg_t){TB_IPC_HISTORY_LOCK, .has_fd = true,
                                .fd = fcntl(master.history_lock->dir_fd, F_DUPFD_CLOEXEC, 0)});
}

static void on_linked(tb_worker_id_t id) {
    if (id == TB_WORKER_LAUNCHER && master.conf->launcher == TB_LAUNCHER_PROCESS)
        send_jobs();
}

static void on_unlinked(tb_worker_id_t id) {
    tb_command_relay_worker_lost(id);
}

static bool on_worker_failed(const char *cause) {
    if (master.phase != STARTING)
        return true;
    tb_log(TB_ERROR, "%s; cannot start", cause);
    master.status = 1;
    quit(NULL);
    return false;
}

static void on_workers_configured(void) {
    if (master.phase == STARTING) {
        master.phase = RUNNING;
        tb_log(TB_INFO, "listening on %s",
               is_sidecar() ? master.conf->sidecar.socket : master.conf->grpc.listen);
        if (master.conf->http.listen[0])
            tb_log(TB_INFO, "the HTTP API is on %s", master.conf->http.listen);
        tb_log(TB_INFO, "ready");
    } else if (master.was_reloaded) {
        tb_log(TB_INFO, "reloaded");
    }
    if (master.was_renewed)
        tb_log(TB_INFO, "the renewed certificates or tokens are in use");
    if (master.has_new_clients)
        tb_log(TB_INFO, "the cluster has %zu usable clients and %u keys", master.conf->client_count,
               master.conf->issuer.key_count);
    if (master.has_new_catalog)
        tb_log(TB_INFO, "the catalog has %zu models and %zu channels", master.conf->model_count,
               master.conf->channel_count);
    master.was_reloaded = master.was_renewed = master.has_new_catalog = master.has_new_clients =
        false;
    tb_control_notify(TB_IPC_RELOAD);
}

static void on_catalog(void *unused, const tb_ipc_msg_t *msg);
static void on_clients(void *unused, const tb_ipc_msg_t *msg);
static void on_console_command(void *unused, const tb_ipc_msg_t *msg);

static void on_fetch_keys(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused, (void)msg;
    if (master.conf->kubernetes.clients)
        tb_supervisor_send(TB_WORKER_WATCH, &(tb_ipc_msg_t){.type = TB_IPC_FETCH_KEYS});
}

static const tb_supervisor_t supervisor = {
    .routes[TB_WORKER_SERVER] =
        {
            [TB_IPC_DONE] = {tb_command_relay_on_answer, .max_len = TB_STATUS_LINE_MAX},
            [TB_IPC_REFUSED] = {tb_command_relay_on_answer, .max_len = sizeof(tb_err_t)},
            [TB_IPC_FETCH_KEYS] = {on_fetch_keys},
        },
    .routes[TB_WORKER_LOG] =
        {
            [TB_IPC_DONE] = {tb_command_relay_on_answer, .max_len = sizeof(tb_err_t)},
            [TB_IPC_REFUSED] = {tb_command_relay_on_answer, .max_len = sizeof(tb_err_t)},
        },
    .routes[TB_WORKER_LAUNCHER] =
        {
            [TB_IPC_JOB_START] = {on_job_start, TB_ROUTE_OF(tb_job_ref_t)},
            [TB_IPC_JOB_STOP] = {on_job_stop, TB_ROUTE_OF(tb_job_ref_t)},
        },
    .routes[TB_WORKER_WATCH] =
        {
            [TB_IPC_CATALOG] = {on_catalog, .max_len = TB_CATALOG_MAX},
            [TB_IPC_CLIENTS] = {on_clients, sizeof(tb_issuer_t),
                                sizeof(tb_issuer_t) + TB_CLIENTS_MAX * sizeof(tb_client_conf_t)},
        },
    .routes[TB_WORKER_QUERY] =
        {
            [TB_IPC_CONSOLE_STATUS] = {on_console_command},
            [TB_IPC_CLIENT] = {on_console_command, TB_ROUTE_OF(tb_client_command_t)},
        },
    .is_needed = is_needed,
    .may_start_late = may_start_late,
    .starting = on_starting,
    .linked = on_linked,
    .unlinked = on_unlinked,
    .failed = on_worker_failed,
    .settled = on_workers_configured,
};

static void on_child_ended(void *unused) {
    (void)unused;
    int status;
    for (pid_t pid; (pid = waitpid(-1, &status, WNOHANG)) > 0;) {
        tb_log_output_reap(pid);
        if (!tb_supervisor_reap(pid, status))
            master.status = 1;
        tb_children_reap(pid, status);
        tb_lock_wait_reap(pid, status);
    }
    tb_supervisor_review(); /* SIGCHLD also comes when a child is stopped or continued. */
    continue_shutdown();
}

/* ---- The configuration ---- */

static void unmap_conf(void) {
    if (master.conf)
        tb_shm_unmap((tb_str_t){(const char *)master.conf, tb_conf_size(master.conf)});
}

/* Makes `conf` the configuration in use, and sends it to the workers. Takes ownership of `conf`. */
static bool adopt(tb_conf_t *conf, tb_err_t *err) {
    const int fd =
        tb_shm_publish("configuration", (tb_str_t){(const char *)conf, tb_conf_size(conf)}, err);
    free(conf);
    tb_str_t region;
    if (fd < 0 || !tb_shm_map(fcntl(fd, F_DUPFD_CLOEXEC, 0), &region, err)) {
        tb_close(fd);
        return false;
    }
    unmap_conf();
    master.conf = (const tb_conf_t *)region.ptr;
    tb_log_set_level(master.conf->log_level);
    tb_log_set_format(master.conf->log_format);
    tb_watchdog_set_timeout(master.conf->hang_timeout);
    if (master.conf->model_count == 0 && master.conf->launcher != TB_LAUNCHER_KUBERNETES)
        tb_log(TB_WARN, "%s has no models, so every turn will be refused", master.conf_path);
    tb_supervisor_configure(fd);
    return true;
}

/* Sets `fd` to shared memory with the key, or to -1 if no key is set. Its public half goes into
 * `conf`, for the query worker. */
static bool share_signing_key(tb_conf_t *conf, int *fd, tb_err_t *err) {
    *fd = -1;
    if (!conf->history.signing_key_file[0])
        return true;
    tb_buf_t pem = {0};
    tb_signing_key_t *key = tb_signing_key_load(conf->history.signing_key_file, &pem, err);
    if (key) {
        tb_signing_key_public_pem(key, conf->history.public_key);
        *fd = tb_shm_publish("signing key", tb_buf_str(&pem), err);
    }
    tb_signing_key_free(key);
    tb_buf_wipe(&pem);
    return *fd >= 0;
}

static bool adopt_renewed(tb_conf_t *conf, tb_err_t *err) {
    master.was_renewed = true; /* Set first, as in reload. */
    if (adopt(conf, err))
        return true;
    master.was_renewed = false;
    return false;
}

/* As adopt, for a configuration that was read from the file. Also loads the keys that it names. */
static bool adopt_with_keys(tb_conf_t *conf, tb_err_t *err) {
    int signing_key;
    if (!share_signing_key(conf, &signing_key, err)) {
        free(conf);
        return false;
    }
    if (!tb_renewal_share_key_pairs(conf, err)) {
        tb_close(signing_key);
        free(conf);
        return false;
    }
    tb_supervisor_set_signing_key(signing_key);
    if (!adopt(conf, err))
        return false;
    tb_renewal_watch(&master.conf, adopt_renewed);
    return true;
}

/* The next watch worker sends everything again. */
static void restart_watch(const char *what, const tb_err_t *err) {
    tb_log(TB_ERROR, "cannot take %s: %s; killing the watch worker", what, err->text);
    tb_supervisor_signal(TB_WORKER_WATCH, SIGKILL);
}

static void on_catalog(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    if (!master.conf->awaits_catalog && tb_str_eq(msg->body, tb_conf_catalog(master.conf)))
        return;
    tb_err_t err = {"its size is wrong"};
    tb_conf_t *conf = tb_conf_with_catalog(master.conf, msg->body, msg->id);
    master.has_new_catalog = conf && adopt(conf, &err);
    if (!master.has_new_catalog)
        restart_watch("the catalog", &err);
}

static tb_str_t clients_of(const tb_conf_t *conf) {
    return (tb_str_t){(const char *)tb_conf_clients(conf),
                      conf->client_count * sizeof(tb_client_conf_t)};
}

/* The two texts are the bytes of those structs. The caller frees the result. */
static tb_conf_t *with_cluster_clients(const tb_conf_t *conf, tb_str_t issuer, tb_str_t clients) {
    tb_buf_t aligned = {0};
    tb_buf_add(&aligned, clients);
    tb_conf_t *copy = tb_conf_with_clients(conf, (const tb_client_conf_t *)aligned.data,
                                           clients.len / sizeof(tb_client_conf_t));
    memcpy(&copy->issuer, issuer.ptr, sizeof copy->issuer);
    tb_buf_free(&aligned);
    return copy;
}

static void on_clients(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    const tb_conf_t *running = master.conf;
    const tb_str_t issuer = {msg->body.ptr, sizeof(tb_issuer_t)};
    const tb_str_t clients = tb_str_skip(msg->body, issuer.len);
    if (!running->awaits_clients && tb_str_eq(issuer, TB_BYTES_OF(running->issuer)) &&
        tb_str_eq(clients, clients_of(running)))
        return;
    tb_err_t err;
    master.has_new_clients = adopt(with_cluster_clients(running, issuer, clients), &err);
    if (!master.has_new_clients)
        restart_watch("the clients", &err);
}

/* Reads the file again. What came from Kubernetes is kept. */
static tb_conf_t *load_again(tb_err_t *err) {
    const tb_conf_t *running = master.conf;
    tb_conf_t *conf = tb_conf_load(master.conf_path, running, err);
    if (conf && conf->awaits_clients != running->awaits_clients) {
        tb_conf_t *of_file = conf;
        conf = with_cluster_clients(of_file, TB_BYTES_OF(running->issuer), clients_of(running));
        free(of_file);
    }
    if (!conf || conf->awaits_catalog == running->awaits_catalog)
        return conf;
    tb_conf_t *whole = tb_conf_with_catalog(conf, tb_conf_catalog(running), running->model_count);
    free(conf);
    return whole;
}

/* `connection` is the control connection that asked for the reload, or NULL after SIGHUP. */
static void reload(void *connection) {
    tb_err_t err = {"the master is stopping"};
    tb_conf_t *conf = master.phase < DRAINING ? load_again(&err) : NULL;
    const bool was_reloaded = master.was_reloaded;
    /* Set first: if no worker is running, the change is announced at once. */
    master.was_reloaded = true;
    if (conf && adopt_with_keys(conf, &err)) {
        if (master.history_lock)
            tb_lock_history_describe(master.history_lock, master.conf);
        else if (!tb_conf_has_database(master.conf))
            tb_control_notify(TB_IPC_RELOAD); /* No worker has to confirm it. */
        return;
    }
    master.was_reloaded = was_reloaded;
    tb_err_set(&err, "%s (the previous configuration is still in use)", err.text);
    tb_log(TB_ERROR, "%s", err.text);
    if (connection)
        tb_control_reply(connection, false, tb_str(err.text));
}

/* ---- Commands ---- */

static void on_reload(void *connection, const tb_ipc_msg_t *msg) {
    tb_control_wait_for(connection, msg->type);
    reload(connection);
}

static void on_quit(void *connection, const tb_ipc_msg_t *msg) {
    tb_control_wait_for(connection, TB_IPC_QUIT);
    if (msg->type == TB_IPC_QUIT)
        quit(NULL);
    else
        stop();
}

/* The server worker handles untrusted input, so the master passes its part of the status on without
 * parsing it. */
static void put_status(tb_buf_t *lines, tb_command_relay_end_t end, tb_str_t text) {
    tb_master_status_put(
        lines, &(tb_master_status_t){.conf = master.conf,
                                     .started = master.started,
                                     .draining = master.phase >= DRAINING,
                                     .incomplete = end == TB_COMMAND_DONE ? TB_STR("") : text});
    if (end == TB_COMMAND_DONE)
        tb_buf_add(lines, text);
}

static void answer_status(void *connection, tb_command_relay_end_t end, tb_str_t text) {
    tb_buf_t lines = {0};
    put_status(&lines, end, text);
    tb_control_reply(connection, true, tb_buf_str(&lines));
    tb_buf_free(&lines);
}

static void on_status(void *connection, const tb_ipc_msg_t *msg) {
    tb_command_relay_send(connection, msg, STATUS_LIMIT, answer_status);
}

static void answer_reset(void *connection, tb_command_relay_end_t end, tb_str_t text) {
    tb_err_t cause;
    tb_err_set(&cause, "%.*s%s", TB_FMT(text),
               end == TB_COMMAND_UNANSWERED
                   ? ", so the reset may or may not be logged; run it again"
                   : "");
    tb_control_reply(connection, end == TB_COMMAND_DONE, tb_str(cause.text));
}

static void on_reset(void *connection, const tb_ipc_msg_t *msg) {
    tb_command_relay_send(connection, msg, master.conf->turns.timeout + RESET_MARGIN, answer_reset);
}

static void answer_client(void *connection, tb_command_relay_end_t end, tb_str_t text) {
    tb_err_t answer;
    tb_err_set(&answer, "%.*s%s", TB_FMT(text),
               end == TB_COMMAND_UNANSWERED ? "; see the master's log, and run this again" : "");
    tb_control_reply(connection, end == TB_COMMAND_DONE, tb_str(answer.text));
}

static void on_client(void *connection, const tb_ipc_msg_t *msg) {
    tb_command_relay_send(connection, msg, TB_CLIENT_COMMAND_LIMIT, answer_client);
}

static void on_erase(void *connection, const tb_ipc_msg_t *msg) {
    tb_command_relay_send(connection, msg, ERASE_LIMIT, answer_client);
}

static void on_console_command(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    if (msg->type == TB_IPC_CLIENT)
        tb_console_relay_send(msg, TB_CLIENT_COMMAND_LIMIT, NULL);
    else
        tb_console_relay_send(msg, STATUS_LIMIT, put_status);
}

static void on_log_command(void *connection, const tb_ipc_msg_t *msg) {
    tb_command_relay_send(connection, msg, TB_LOG_COMMAND_LIMIT, answer_client);
}

static void on_exec_token(void *connection, const tb_ipc_msg_t *msg) {
    tb_exec_tokens_add(master.conf, connection, msg);
}

static void on_query_socket(void *connection, const tb_ipc_msg_t *msg) {
    tb_supervisor_start_late_workers();
    const bool was_sent = tb_supervisor_send(TB_WORKER_QUERY, msg);
    tb_control_reply(connection, was_sent, was_sent ? TB_STR("") : TB_STR("no query worker runs"));
}

static void on_import_socket(void *connection, const tb_ipc_msg_t *msg) {
    if (tb_conf_has_database(master.conf)) {
        tb_close(msg->fd);
        tb_control_reply(
            connection, false,
            TB_STR("the running instance keeps its history in PostgreSQL, but this configuration "
                   "has no history.postgres_file; restart the instance, or put the setting back"));
        return;
    }
    const bool was_sent = tb_supervisor_send(TB_WORKER_LOG, msg);
    tb_control_reply(connection, was_sent,
                     was_sent ? TB_STR("") : TB_STR("the log worker is down; try again"));
}

static const tb_ipc_route_t control_routes[TB_IPC_COUNT] = {
    [TB_IPC_IMPORT_SOCKET] = {on_import_socket, .has_fd = true},
    [TB_IPC_QUERY_SOCKET] = {on_query_socket, .has_fd = true},
    [TB_IPC_LOG_COMMAND] = {on_log_command, TB_ROUTE_OF(tb_log_command_t)},
    [TB_IPC_RELOAD] = {on_reload},
    [TB_IPC_QUIT] = {on_quit},
    [TB_IPC_STOP] = {on_quit},
    [TB_IPC_STATUS] = {on_status},
    [TB_IPC_RESET] = {on_reset, 1, TB_RESET_NAME_MAX},
    [TB_IPC_ERASE] = {on_erase, 1, TB_RESET_NAME_MAX},
    [TB_IPC_EXEC_TOKEN] = {on_exec_token, TB_ROUTE_OF(tb_exec_token_t), .has_fd = true},
    [TB_IPC_CLIENT] = {on_client, TB_ROUTE_OF(tb_client_command_t)},
};

/* ---- Startup ---- */

/* The master does this, because the server worker's sandbox forbids removing files. */
static void remove_sockets(void) {
    const char *const listeners[] = {master.conf->grpc.listen, master.conf->http.listen,
                                     master.conf->metrics.listen, master.conf->console.listen};
    for (size_t i = 0; i < TB_COUNT(listeners); i++) {
        tb_address_t address;
        if (tb_address_parse(listeners[i], &address, &(tb_err_t){0}) && address.is_unix)
            tb_socket_remove_dead(address.place);
    }
    if (is_sidecar())
        tb_socket_remove_dead(tb_str(master.conf->sidecar.socket));
}

static bool is_stopping(void) {
    return master.phase >= DRAINING;
}

static bool lock_history(tb_err_t *err) {
    if (tb_conf_has_database(master.conf))
        return true;
    master.history_lock = master.conf->launcher == TB_LAUNCHER_KUBERNETES
                              ? tb_lock_wait(master.conf, is_stopping, err)
                              : tb_lock_history(master.conf->history.dir, err);
    return master.history_lock != NULL;
}

static void check_lock_file(void *unused) {
    (void)unused;
    if (tb_lock_history_restore(master.history_lock)) {
        tb_lock_history_describe(master.history_lock, master.conf);
        tb_log(TB_INFO, "%s/.lock was deleted or replaced, and is locked again",
               master.conf->history.dir);
    }
    tb_timer_set(master.lock_check, LOCK_CHECK_INTERVAL);
}

static void supervise(void) {
    if (master.history_lock) {
        tb_lock_history_describe(master.history_lock, master.conf);
        master.lock_check = tb_timer_new(check_lock_file, NULL);
        tb_timer_set(master.lock_check, LOCK_CHECK_INTERVAL);
    } else if (tb_lock_history_was_used(master.conf->history.dir)) {
        tb_log(TB_WARN,
               "%s holds a history, which is not used while history.postgres_file is set; "
               "move it with \"tightbeam export\" and \"tightbeam import\", and then remove it",
               master.conf->history.dir);
    }
    tb_sandbox_warn();
    tb_supervisor_start(&supervisor, master.history_lock ? master.history_lock->file_fd : -1);
    tb_heap_trim();
    if (is_up(TB_WORKER_SERVER))
        tb_loop_run();
    remove_sockets();
}

int tb_master_run(const char *conf_path, tb_conf_t *conf) {
    tb_log_set_name("master");
    tb_log_output_share();
    tb_log_output_start();
    /* A tracer of the master could follow it into a Job, and read a key there. */
    tb_guard_memory();
    tb_loop_on_signal(SIGCHLD, on_child_ended, NULL);
    tb_loop_on_signal(SIGHUP, reload, NULL);
    tb_loop_on_signal(SIGTERM, quit, NULL);
    tb_loop_on_signal(SIGQUIT, quit, NULL);
    tb_loop_on_signal(SIGINT, on_interrupt, NULL);
    tb_systemd_watchdog_start();
    master.conf_path = conf_path;
    master.started = tb_clock_now();
    master.exit_deadline = tb_timer_new(on_exit_deadline, NULL);
    tb_children_init(send_jobs);
    tb_err_t err;
    int pid_lock = -1;
    const bool has_control =
        adopt_with_keys(conf, &err) &&
        (pid_lock = tb_lock_pid_file(master.conf->pid_file, &err)) >= 0 &&
        tb_control_open(master.conf->pid_file, control_routes, !is_sidecar(), &err);
    const bool has_failed = !has_control || (!lock_history(&err) && !is_stopping());
    if (has_failed)
        tb_log(TB_ERROR, "%s", err.text);
    else if (master.history_lock || tb_conf_has_database(master.conf))
        supervise();
    if (has_control)
        tb_control_close();
    if (pid_lock >= 0)
        unlink(master.conf->pid_file);
    tb_close(pid_lock);
    tb_lock_history_release(master.history_lock);
    if (has_failed)
        return 1;
    /* Report the stop only now that the locks are free, and a new instance could start. */
    tb_log(TB_INFO, "stopped");
    tb_control_notify(TB_IPC_QUIT);
    return master.status;
}
