#include "cli/signals.h"

#include "core/log.h"

#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

static volatile sig_atomic_t write_fds[NSIG];

static void queue_signal(int number) {
    const int saved = errno;
    const unsigned char byte = (unsigned char)number;
    /* If the pipe is full, the reader will wake up anyway. */
    (void)!write(write_fds[number], &byte, 1);
    errno = saved;
}

tb_signals_t tb_signals_open(void) {
    int ends[2];
    if (pipe2(ends, O_NONBLOCK | O_CLOEXEC) != 0)
        tb_die("cannot watch for signals; check the limit on open files");
    return (tb_signals_t){ends[0], ends[1]};
}

sighandler_t tb_signals_catch(const tb_signals_t *signals, int number) {
    write_fds[number] = signals->write_fd;
    struct sigaction before;
    sigaction(number, &(struct sigaction){.sa_handler = queue_signal, .sa_flags = SA_RESTART},
              &before);
    return before.sa_handler;
}

int tb_signals_take(const tb_signals_t *signals) {
    unsigned char number;
    return read(signals->fd, &number, 1) == 1 ? number : 0;
}

void tb_signals_close(const tb_signals_t *signals) {
    close(signals->fd);
    close(signals->write_fd);
}

static const tb_signals_t *interrupts(void) {
    static tb_signals_t signals = {.fd = -1};
    if (signals.fd < 0) {
        signals = tb_signals_open();
        tb_signals_catch(&signals, SIGINT);
    }
    return &signals;
}

int tb_interrupt_fd(void) {
    return interrupts()->fd;
}

bool tb_interrupt_take(void) {
    bool any = false;
    while (tb_signals_take(interrupts()))
        any = true;
    return any;
}

int tb_interrupt_end_process(void) {
    signal(SIGINT, SIG_DFL);
    raise(SIGINT);
    return 128 + SIGINT;
}
