#include "server/health_reports.h"

#include "core/loop.h"
#include "process/worker.h"

#include <unistd.h>

#define INTERVAL TB_SECOND

static struct {
    const tb_engine_t *engine;
    tb_ipc_t *watch;
    tb_timer_t *timer;
    tb_buf_t sent;
    bool has_sent;
} state;

static void report(void *unused) {
    (void)unused;
    tb_timer_set(state.timer, INTERVAL);
    if (tb_engine_is_starting(state.engine) || tb_engine_is_draining(state.engine))
        return;
    tb_buf_t reports = {0};
    tb_scheduler_health(tb_engine_scheduler(state.engine), &reports);
    if (!state.has_sent || !tb_str_eq(tb_buf_str(&reports), tb_buf_str(&state.sent)))
        tb_ipc_send(state.watch, &(tb_ipc_msg_t){TB_IPC_JOB_HEALTH, .body = tb_buf_str(&reports)});
    tb_buf_free(&state.sent);
    state.sent = reports;
    state.has_sent = true;
}

void tb_health_reports_link(const tb_engine_t *engine, int fd) {
    static const tb_ipc_route_t no_routes[TB_IPC_COUNT];
    if (!tb_engine_conf(engine)->kubernetes.status) {
        close(fd);
        return;
    }
    tb_worker_link(&state.watch, fd, no_routes);
    state.engine = engine;
    state.has_sent = false;
    if (!state.timer)
        state.timer = tb_timer_new(report, NULL);
    tb_timer_set(state.timer, INTERVAL);
}

void tb_health_reports_close(void) {
    tb_timer_free(state.timer);
    tb_buf_free(&state.sent);
}
