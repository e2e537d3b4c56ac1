#include "job/stop_signals.h"

#include "core/log.h"

#include <errno.h>
#include <poll.h>
#include <signal.h>
#include <string.h>
#include <sys/signalfd.h>
#include <unistd.h>

static struct {
    int fd;
    struct event *event;
    void (*pass_on)(void);
    tb_callback_t *callback;
} state;

void tb_stop_signals_hold(bool has_master) {
    sigset_t signals;
    sigemptyset(&signals);
    sigaddset(&signals, SIGTERM);
    sigaddset(&signals, SIGINT);
    if (!has_master)
        sigaddset(&signals, SIGQUIT);
    sigprocmask(SIG_BLOCK, &signals, NULL);
    state.fd = signalfd(-1, &signals, SFD_NONBLOCK | SFD_CLOEXEC);
    if (state.fd < 0)
        tb_die("cannot wait for signals: %s; raise the limit on open files", strerror(errno));
}

static bool take_signal(void) {
    struct signalfd_siginfo info;
    if (read(state.fd, &info, sizeof info) <= 0)
        return false;
    if (state.pass_on)
        state.pass_on();
    return true;
}

static void on_readable(evutil_socket_t fd, short what, void *ctx) {
    (void)fd, (void)what;
    if (take_signal())
        state.callback(ctx);
}

void tb_stop_signals_watch(tb_callback_t *callback, void *ctx) {
    state.callback = callback;
    state.event = tb_loop_event(state.fd, EV_READ | EV_PERSIST, on_readable, ctx);
    event_add(state.event, NULL);
}

void tb_stop_signals_pass_to(void (*pass_on)(void)) {
    state.pass_on = pass_on;
}

void tb_stop_signals_wait_beside(int fd) {
    struct pollfd sources[] = {{fd, .events = POLLIN}, {state.fd, .events = POLLIN}};
    while (!sources[0].revents) {
        poll(sources, TB_COUNT(sources), -1);
        take_signal();
    }
}
