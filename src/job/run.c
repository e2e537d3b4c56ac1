#include "job/run.h"

#include "core/guard.h"
#include "core/heartbeat.h"
#include "core/log_output.h"
#include "core/loop.h"
#include "job/hang_timer.h"
#include "job/standby.h"
#include "job/stop_signals.h"
#include "process/confinement.h"
#include "process/ipc.h"
#include "process/process.h"
#include "process/sandbox.h"

#include <string.h>

int tb_job_run(const tb_job_conf_t *conf, tb_level_t log_level, int controller_fd) {
    tb_log_set_name(conf->type == TB_JOB_LLM ? "llm-job" : "channel-job");
    tb_log_set_level(log_level);
    tb_guard_memory();
    if (controller_fd >= 0)
        return tb_job_runs[conf->type](conf, controller_fd);
    tb_stop_signals_hold(false);
    tb_err_t err;
    if (!tb_standby_start(&err))
        tb_die("%s; raise the limits on open files and processes", err.text);
    tb_log_output_start();
    tb_sandbox_warn();
    tb_hang_timer_start(conf->hang_timeout);
    const int status = tb_job_runs[conf->type](conf, controller_fd);
    tb_hang_timer_stop();
    if (status == TB_EXIT_OUTDATED)
        tb_standby_call_successor();
    return tb_standby_finish(status);
}

typedef struct {
    tb_job_setup_t setup;
    int server_fd;
} child_t;

static void on_setup(void *ctx, const tb_ipc_msg_t *msg) {
    child_t *child = ctx;
    memcpy(&child->setup, msg->body.ptr, sizeof child->setup);
    child->server_fd = msg->fd;
    tb_loop_stop();
}

static void on_no_setup(void *ctx, const char *broken_rule) {
    (void)ctx, (void)broken_rule;
    tb_die("the master sent no settings");
}

int tb_job_child_main(void) {
    static const tb_ipc_route_t routes[TB_IPC_COUNT] = {
        [TB_IPC_JOB_SETUP] = {on_setup, TB_ROUTE_OF(tb_job_setup_t), .has_fd = true},
    };
    tb_stop_signals_hold(true);
    tb_log_output_join(TB_LOG_MEMORY_FD);
    tb_log_output_start();
    tb_heartbeat_start(TB_HEARTBEAT_FD);
    child_t child = {0};
    tb_ipc_t *master = tb_ipc_open(TB_MASTER_FD, routes, on_no_setup, &child);
    tb_loop_run();
    tb_ipc_close(master);
    return tb_job_run(&child.setup.conf, child.setup.log_level, child.server_fd);
}
