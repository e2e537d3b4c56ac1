#include "isolate/inside.h"

#include "core/guard.h"
#include "core/log.h"
#include "core/loop.h"
#include "core/socket.h"
#include "isolate/filter.h"
#include "isolate/programs.h"
#include "process/ipc.h"

#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <sys/ioctl.h>
#include <sys/wait.h>
#include <unistd.h>

static struct {
    tb_ipc_t *outside;
    pid_t command;
} inside;

/* Returns a descriptor of the terminal, or -1 if there is none. */
static int take_terminal(void) {
    setsid();
    for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++)
        if (ioctl(fd, TIOCSCTTY, 0) == 0)
            return fd;
    return -1;
}

static _Noreturn void become(char **command, int terminal) {
    setpgid(0, 0);
    if (terminal >= 0) {
        const sighandler_t before = signal(SIGTTOU, SIG_IGN);
        tcsetpgrp(terminal, getpid());
        signal(SIGTTOU, before);
    }
    tb_err_t err;
    const int status = tb_program_become(command, &err);
    fprintf(stderr,
            "tightbeam: %s, and give the directory where it is installed to --share-read-only\n",
            err.text);
    _exit(status);
}

static void on_child_changed(void *unused) {
    (void)unused;
    int status;
    for (pid_t pid; (pid = waitpid(-1, &status, WNOHANG | WUNTRACED)) > 0;) {
        if (pid != inside.command)
            continue;
        tb_ipc_send(inside.outside, &(tb_ipc_msg_t){TB_IPC_SANDBOX_STATUS, .id = (uint64_t)status});
        if (!WIFSTOPPED(status))
            _exit(0);
    }
}

static void on_signal_message(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    const int number = (int)msg->id;
    /* A terminal would send these to the whole job. */
    const bool is_for_job = number == SIGINT || number == SIGQUIT || number == SIGHUP ||
                            number == SIGTSTP || number == SIGCONT;
    kill(is_for_job ? -inside.command : inside.command, number);
}

static void on_outside_gone(void *unused, const char *broken_rule) {
    (void)unused, (void)broken_rule;
    _exit(1);
}

int tb_inside_main(int argc, char **argv) {
    static const tb_ipc_route_t routes[TB_IPC_COUNT] = {
        [TB_IPC_SANDBOX_SIGNAL] = {on_signal_message},
    };
    if (argc < 4 || getpid() != 1 || fcntl(TB_INSIDE_LINK_FD, F_SETFD, FD_CLOEXEC) != 0)
        tb_die("only \"tightbeam exec --isolate\" can run this command");
    tb_guard_memory();
    tb_err_t err;
    tb_address_t address;
    const int listener =
        tb_address_parse(argv[1], &address, &err) ? tb_socket_listen_one(&address, &err) : -1;
    if (listener < 0 || !tb_filter_load(strcmp(argv[2], TB_INSIDE_ALLOW_UNIX) == 0, &err))
        tb_die("%s", err.text);
    inside.outside = tb_ipc_open(TB_INSIDE_LINK_FD, routes, on_outside_gone, NULL);
    tb_ipc_send(inside.outside,
                &(tb_ipc_msg_t){TB_IPC_SANDBOX_LISTENER, .has_fd = true, .fd = listener});
    const int terminal = take_terminal();
    tb_loop_on_signal(SIGCHLD, on_child_changed, NULL);
    inside.command = fork();
    if (inside.command == 0)
        become(argv + 3, terminal);
    if (inside.command < 0)
        tb_die("cannot start a process; check the limit on processes");
    setpgid(inside.command, inside.command); /* A signal for the job may come before it has run. */
    tb_loop_run();
    return 1;
}
