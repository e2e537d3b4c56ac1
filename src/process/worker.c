#include "process/worker.h"

#include "core/heartbeat.h"
#include "core/log_output.h"
#include "core/loop.h"
#include "process/process.h"
#include "process/shm.h"

#include <signal.h>
#include <string.h>

static struct {
    const tb_worker_t *worker, *with_database;
    tb_ipc_route_t routes[TB_IPC_COUNT];
    tb_ipc_t *master;
    tb_str_t conf;
    int exit_status;
} self;

static void on_link_ended(void *ctx, const char *error) {
    if (error)
        tb_die("the link to another process broke: %s", error);
    tb_ipc_t **link = ctx;
    tb_ipc_close(*link);
    *link = NULL;
    if (link == &self.master)
        tb_loop_stop();
}

void tb_worker_link(tb_ipc_t **link, int fd, const tb_ipc_route_t *routes) {
    tb_ipc_close(*link);
    *link = tb_ipc_open(fd, routes, on_link_ended, link);
}

void tb_worker_send_to_master(const tb_ipc_msg_t *msg) {
    tb_ipc_send(self.master, msg);
}

void tb_worker_ask_for_successor(void) {
    self.exit_status = TB_EXIT_OUTDATED;
}

static void on_terminate(void *unused) {
    (void)unused;
    if (self.worker->drain)
        self.worker->drain();
    else
        tb_loop_stop();
}

static void on_conf(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    const tb_str_t previous = self.conf;
    tb_err_t err;
    if (!tb_shm_map(msg->fd, &self.conf, &err))
        tb_die("%s", err.text);
    const tb_conf_t *conf = (const tb_conf_t *)self.conf.ptr;
    tb_log_set_level(conf->log_level);
    if (previous.len == 0) {
        if (!self.worker->start(conf, &err))
            tb_die("%s", err.text);
        tb_loop_on_signal(SIGTERM, on_terminate, NULL);
        if (self.worker->confine && !self.worker->confine(&err))
            tb_die("%s", err.text);
        tb_heap_trim();
    } else if (self.worker->reload) {
        self.worker->reload(conf);
    }
    tb_shm_unmap(previous);
    tb_worker_send_to_master(&(tb_ipc_msg_t){TB_IPC_READY, .id = msg->id});
}

static void on_link(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    self.worker->link((tb_worker_id_t)msg->id, msg->fd);
}

static void become(const tb_worker_t *worker) {
    self.worker = worker;
    memcpy(self.routes, worker->routes, sizeof self.routes);
    self.routes[TB_IPC_CONF] = (tb_ipc_route_t){on_conf, .has_fd = true};
    self.routes[TB_IPC_LINK] = (tb_ipc_route_t){on_link, .has_fd = true};
}

static void on_use_database(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused, (void)msg;
    become(self.with_database);
}

int tb_worker_run(const tb_worker_t *worker, const tb_worker_t *with_database) {
    become(worker);
    self.with_database = with_database;
    if (with_database)
        self.routes[TB_IPC_USE_DATABASE] = (tb_ipc_route_t){.handle = on_use_database};
    tb_log_set_name(worker->name);
    tb_log_output_join(TB_LOG_MEMORY_FD);
    tb_log_output_start();
    tb_heartbeat_start(TB_HEARTBEAT_FD);
    tb_worker_link(&self.master, TB_MASTER_FD, self.routes);
    tb_loop_run();
    if (self.conf.len > 0 && self.worker->finish)
        self.worker->finish();
    return self.exit_status;
}
