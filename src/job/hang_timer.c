#include "job/hang_timer.h"

#include "core/log.h"
#include "core/loop.h"

#include <errno.h>
#include <signal.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#define RENEWALS 8 /* Within one limit. */

static struct {
    tb_ms_t limit;
    timer_t exit, resume;
    tb_timer_t *renewal;
} state;

/* It writes nothing, since a full pipe for the log may be why the Job hangs. */
static void on_expiry(int unused) {
    (void)unused;
    _exit(TB_EXIT_HUNG);
}

static timer_t new_timer(int signal) {
    timer_t timer;
    if (timer_create(CLOCK_MONOTONIC,
                     &(struct sigevent){.sigev_notify = SIGEV_SIGNAL, .sigev_signo = signal},
                     &timer) != 0)
        tb_die("cannot make a timer: %s; raise the limit on pending signals, or set "
               "job.hang_timeout to 0",
               strerror(errno));
    return timer;
}

/* The timer repeats. A delay of 0 turns it off. */
static void set_timer(timer_t timer, tb_ms_t delay) {
    const struct timespec time = {delay / TB_SECOND, delay % TB_SECOND * 1000000};
    timer_settime(timer, 0, &(struct itimerspec){time, time}, NULL);
}

static void renew(void *unused) {
    (void)unused;
    set_timer(state.exit, state.limit);
    set_timer(state.resume, state.limit); /* Second, so that the process wakes to its exit. */
    tb_timer_set(state.renewal, state.limit / RENEWALS);
}

void tb_hang_timer_start(tb_ms_t limit) {
    if (limit == 0)
        return;
    state.limit = limit;
    sigaction(SIGALRM, &(struct sigaction){.sa_handler = on_expiry}, NULL);
    state.exit = new_timer(SIGALRM);
    state.resume = new_timer(SIGCONT);
    state.renewal = tb_timer_new(renew, NULL);
    renew(NULL);
}

/* The other timer stays, for a process that goes on to wait for its successors (standby.h). */
void tb_hang_timer_stop(void) {
    if (state.limit == 0)
        return;
    set_timer(state.exit, 0);
    tb_timer_free(state.renewal);
}
