#include "job/standby.h"

#include "core/file.h"
#include "core/log.h"
#include "core/loop.h"
#include "core/socket.h"
#include "job/stop_signals.h"
#include "process/process.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/signalfd.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>

/* Successors that run at once. All but the newest are finishing their turns. */
#define SUCCESSORS_MAX 16

static struct {
    int requests; /* A Job writes a byte to this pipe to ask for a successor. */
    /* Only in the first Job: a socket to the standby. Shutting it down tells the standby to stop
     * the successors, and the standby sends the last one's exit status over it. */
    int link;
    bool has_called;
} job = {.link = -1};

/* ---- The standby process ---- */

typedef struct {
    int requests, link, exits;
    pid_t successors[SUCCESSORS_MAX], newest;
    size_t count;
    bool is_asked, is_stopping;
    unsigned char status;
} standby_t;

static void die_with(pid_t parent) {
    if (prctl(PR_SET_PDEATHSIG, SIGKILL) != 0 || getppid() != parent)
        _exit(1);
}

static void reap(standby_t *standby) {
    while (read(standby->exits, &(struct signalfd_siginfo){0}, sizeof(struct signalfd_siginfo)) > 0)
        continue;
    int status;
    for (pid_t pid; (pid = waitpid(-1, &status, WNOHANG)) > 0;) {
        for (size_t i = 0; i < standby->count; i++)
            if (standby->successors[i] == pid)
                standby->successors[i] = standby->successors[--standby->count];
        if (!WIFEXITED(status))
            tb_log(TB_ERROR, "the Job (pid %d) %s", (int)pid,
                   tb_process_describe_exit(status).text);
        if (pid == standby->newest)
            standby->status = WIFEXITED(status) ? WEXITSTATUS(status) : 1;
    }
}

static void stop_successors(standby_t *standby) {
    standby->is_stopping = true;
    for (size_t i = 0; i < standby->count; i++)
        kill(standby->successors[i], SIGTERM);
}

static void wait_for_news(standby_t *standby) {
    struct pollfd sources[] = {{standby->is_stopping ? -1 : standby->link, .events = POLLIN},
                               {standby->requests, .events = POLLIN},
                               {standby->exits, .events = POLLIN}};
    poll(sources, TB_COUNT(sources), -1);
    if (sources[0].revents)
        stop_successors(standby);
    /* In this order, a Job that has asked and then exited is never taken for the last one. */
    reap(standby);
    standby->is_asked = read(standby->requests, &(char){0}, 1) == 1 || standby->is_asked;
}

/* Returns true in the successor. */
static bool fork_successor(standby_t *standby) {
    const pid_t self = getpid();
    standby->is_asked = false;
    standby->newest = fork();
    if (standby->newest == 0) {
        die_with(self);
    } else if (standby->newest > 0) {
        standby->successors[standby->count++] = standby->newest;
    } else {
        tb_log(TB_ERROR, "cannot start the Job anew: %s; raise the limit on processes",
               strerror(errno));
        standby->status = 1;
    }
    return standby->newest == 0;
}

/* Returns only in a successor. */
static void stand_by(int requests, int link) {
    sigset_t exits;
    sigemptyset(&exits);
    sigaddset(&exits, SIGCHLD);
    signal(SIGCHLD, SIG_DFL);
    standby_t standby = {.requests = requests,
                         .link = link,
                         .exits = signalfd(-1, &exits, SFD_NONBLOCK | SFD_CLOEXEC)};
    do {
        wait_for_news(&standby);
        if (standby.is_asked && !standby.is_stopping && standby.count < SUCCESSORS_MAX &&
            fork_successor(&standby)) {
            tb_close(standby.exits);
            return;
        }
    } while (standby.count > 0 || (!standby.newest && !standby.is_stopping));
    tb_write_all(link, TB_BYTES_OF(standby.status));
    _exit(0);
}

static void pass_on_stop(void) {
    shutdown(job.link, SHUT_WR);
}

bool tb_standby_start(tb_err_t *err) {
    int requests[2], link[2];
    if (pipe2(requests, O_CLOEXEC | O_NONBLOCK) != 0 || !tb_socket_pair(link))
        return tb_fail_errno(err, "cannot make a socket");
    /* The standby keeps all signals blocked. It acts only on what the first Job tells it. */
    sigset_t all, before;
    sigfillset(&all);
    sigprocmask(SIG_SETMASK, &all, &before);
    const pid_t first = getpid(), pid = fork();
    if (pid == 0) {
        die_with(first);
        tb_close(link[0]);
        stand_by(requests[0], link[1]);
        if (event_reinit(tb_loop()) != 0)
            tb_die("cannot make an event loop; check the limit on open files");
    } else {
        job.link = link[0];
        tb_stop_signals_pass_to(pass_on_stop);
    }
    job.requests = requests[1];
    tb_close(requests[0]);
    tb_close(link[1]);
    const bool ok = pid >= 0 || tb_fail_errno(err, "cannot start a process");
    sigprocmask(SIG_SETMASK, &before, NULL);
    return ok;
}

/* ---- In a Job ---- */

void tb_standby_call_successor(void) {
    if (job.has_called)
        return;
    job.has_called = true;
    tb_write_all(job.requests, TB_STR("+"));
}

int tb_standby_finish(int status) {
    unsigned char last;
    if (!job.has_called)
        return status;
    if (job.link < 0)
        return 0;
    tb_stop_signals_wait_beside(job.link);
    return read(job.link, &last, 1) == 1 ? last : 1;
}
