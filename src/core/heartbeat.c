#include "core/heartbeat.h"

#include "core/loop.h"

#include <unistd.h>

static struct {
    int fd;
    struct event *readable;
    tb_callback_t *callback;
    void *ctx;
} heartbeat;

static ssize_t take_ping(void) {
    char ping;
    return read(heartbeat.fd, &ping, sizeof ping);
}

static void on_readable(int fd, short what, void *unused) {
    (void)fd, (void)what, (void)unused;
    if (take_ping() == 0)
        event_del(heartbeat.readable); /* The master has gone. */
    else if (heartbeat.callback)
        heartbeat.callback(heartbeat.ctx);
}

void tb_heartbeat_start(int fd) {
    heartbeat.fd = fd;
    heartbeat.readable = tb_loop_event(fd, EV_READ | EV_PERSIST, on_readable, NULL);
    event_add(heartbeat.readable, NULL);
}

void tb_heartbeat_on_ping(tb_callback_t *callback, void *ctx) {
    heartbeat.callback = callback;
    heartbeat.ctx = ctx;
}

void tb_heartbeat_progress(void) {
    if (heartbeat.readable)
        take_ping();
}
