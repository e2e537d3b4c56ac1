/* The link between the server and the log worker, without a socket. */
#include "core/loop.h"
#include "workload.h"

#include <time.h>

static struct {
    const tb_ipc_route_t *worker_routes, *server_routes;
    void (*on_send)(const tb_ipc_msg_t *msg);
} state;

static long microsecond(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_nsec / 1000;
}

/* NOLINTBEGIN(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp): the linker's names. */
void __wrap_tb_worker_link(tb_ipc_t **link, int fd, const tb_ipc_route_t *routes);
void __wrap_tb_worker_link(tb_ipc_t **link, int fd, const tb_ipc_route_t *routes) {
    (void)link, (void)fd;
    if (routes[TB_IPC_READ].handle)
        state.worker_routes = routes;
    else
        state.server_routes = routes;
}

void __wrap_tb_ipc_send(tb_ipc_t *ipc, const tb_ipc_msg_t *msg);
void __wrap_tb_ipc_send(tb_ipc_t *ipc, const tb_ipc_msg_t *msg) {
    (void)ipc;
    if (!disk_death())
        state.on_send(msg);
}

/* A checkpoint is due at once, and the clock counts its readings. So each run takes the same steps.
 */
void __real_tb_timer_set(tb_timer_t *timer, tb_ms_t delay);
void __wrap_tb_timer_set(tb_timer_t *timer, tb_ms_t delay);
void __wrap_tb_timer_set(tb_timer_t *timer, tb_ms_t delay) {
    /* Timers that are due in the same microsecond would fire in any order. */
    for (const long began = microsecond(); microsecond() == began;)
        continue;
    __real_tb_timer_set(timer, delay < TB_SECOND ? 0 : delay);
}

tb_ms_t __wrap_tb_clock_now(void);
tb_ms_t __wrap_tb_clock_now(void) {
    static tb_ms_t readings;
    return ++readings;
}
/* NOLINTEND(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp) */

void link_watch(void (*on_send)(const tb_ipc_msg_t *msg)) {
    state.on_send = on_send;
}

void link_to_worker(const tb_ipc_msg_t *msg) {
    state.worker_routes[msg->type].handle(NULL, msg);
}

void link_to_server(const tb_ipc_msg_t *msg) {
    state.server_routes[msg->type].handle(NULL, msg);
}
