#include "cli/interrupt.h"

#include "core/log.h"

#include <signal.h>
#include <sys/signalfd.h>
#include <unistd.h>

int tb_interrupt_fd(void) {
    static int fd = -1;
    if (fd >= 0)
        return fd;
    sigset_t set;
    sigemptyset(&set);
    sigaddset(&set, SIGINT);
    pthread_sigmask(SIG_BLOCK, &set, NULL);
    fd = signalfd(-1, &set, SFD_NONBLOCK | SFD_CLOEXEC);
    if (fd < 0)
        tb_die("cannot watch for Ctrl-C; check the limit on open files");
    return fd;
}

bool tb_interrupt_take(void) {
    struct signalfd_siginfo info;
    return read(tb_interrupt_fd(), &info, sizeof info) > 0;
}
