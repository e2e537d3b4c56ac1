#include "process/lock_wait.h"

#include "core/file.h"
#include "core/log_output.h"
#include "core/loop.h"
#include "process/ipc.h"
#include "process/process.h"
#include "process/shm.h"

#include <errno.h>
#include <signal.h>
#include <string.h>
#include <sys/wait.h>

#define RETRY_INTERVAL 50

static struct {
    pid_t pid; /* 0 unless the worker runs. */
    tb_ipc_t *link;
    tb_err_t failure; /* Empty unless it has ended by itself. */
} standby;

static void on_ready(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused, (void)msg;
    tb_log(TB_INFO, "standby worker is ready (pid %d)", (int)standby.pid);
}

static void close_link(void *unused, const char *broken_rule) {
    (void)unused, (void)broken_rule;
    tb_ipc_close(standby.link);
    standby.link = NULL;
}

static bool start_standby(const tb_conf_t *conf, tb_err_t *err) {
    static const tb_ipc_route_t routes[TB_IPC_COUNT] = {[TB_IPC_READY] = {on_ready}};
    const int conf_fd =
        tb_shm_publish("configuration", (tb_str_t){(const char *)conf, tb_conf_size(conf)}, err);
    tb_child_fds_t fds;
    const pid_t pid = conf_fd < 0 ? -1 : tb_process_start(TB_TITLE "standby worker", -1, &fds, err);
    if (pid < 0) {
        tb_close(conf_fd);
        return false;
    }
    standby.pid = pid;
    tb_close(fds.ping_fd); /* If it hangs, its own /healthz fails. */
    standby.link = tb_ipc_open(fds.link_fd, routes, close_link, NULL);
    tb_ipc_send(standby.link, &(tb_ipc_msg_t){TB_IPC_CONF, .has_fd = true, .fd = conf_fd});
    return true;
}

/* Returns once its port is free for the server. */
static void stop_standby(void) {
    if (standby.pid) {
        kill(standby.pid, SIGKILL);
        waitpid(standby.pid, NULL, 0);
        tb_log_output_reap(standby.pid);
        standby.pid = 0;
    }
    close_link(NULL, NULL);
}

void tb_lock_wait_reap(pid_t pid, int status) {
    if (pid != standby.pid)
        return;
    standby.pid = 0;
    tb_err_set(&standby.failure, "standby worker (pid %d) %s; cannot start", (int)pid,
               tb_process_describe_exit(status).text);
}

tb_history_lock_t *tb_lock_wait(const tb_conf_t *conf, bool (*is_stopping)(void), tb_err_t *err) {
    char dir[TB_PATH_SIZE];
    memcpy(dir, conf->history.dir, sizeof dir);
    tb_history_lock_t *lock = tb_lock_history_at_once(dir, err);
    if (lock || errno != EWOULDBLOCK)
        return lock;
    tb_log(TB_INFO, "waiting for the lock on %s, which another instance holds", dir);
    if (conf->metrics.listen[0] && !start_standby(conf, err))
        return NULL;
    do
        tb_loop_run_until(is_stopping, RETRY_INTERVAL);
    while (!is_stopping() && !standby.failure.text[0] &&
           !(lock = tb_lock_history_at_once(dir, err)) && errno == EWOULDBLOCK);
    stop_standby();
    if (standby.failure.text[0])
        *err = standby.failure;
    return lock;
}
