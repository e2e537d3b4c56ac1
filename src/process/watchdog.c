#include "process/watchdog.h"

#include "core/file.h"
#include "core/list.h"
#include "core/log.h"
#include "process/activity.h"

#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <unistd.h>

/* A process that is seen to work may stay silent for this many times hang_timeout. */
#define PATIENCE 10

struct tb_watched {
    tb_link_t link;
    char name[160];
    pid_t pid;
    int ping_fd;
    tb_callback_t *killed;
    void *ctx;
    tb_activity_t activity; /* At the last check that it missed. */
    unsigned missed_checks;
    double hung_intervals; /* Its hang time. */
    bool was_killed;
};

static struct {
    tb_ms_t timeout;
    tb_timer_t *timer;
    tb_list_t watched;
    void (*checked)(void);
} watchdog = {.watched = {{&watchdog.watched.ends, &watchdog.watched.ends}}};

static tb_ms_t interval(void) {
    return watchdog.timeout / TB_WATCHDOG_CHECKS;
}

static bool has_taken_ping(const tb_watched_t *watched) {
    int waiting = 0;
    ioctl(watched->ping_fd, FIONREAD, &waiting);
    return waiting == 0;
}

static void forgive(tb_watched_t *watched) {
    watched->missed_checks = 0;
    watched->hung_intervals = 0;
}

/* This fails only if the process has ended, which SIGCHLD reports. */
static bool ping(const tb_watched_t *watched) {
    return write(watched->ping_fd, "", 1) == 1;
}

/* How much of the last interval counts as hang time, from 0 to 1. */
static double hung_part(const tb_activity_t *before, const tb_activity_t *now) {
    const double least = 1.0 / PATIENCE;
    if (now->state == TB_ACTIVITY_STOPPED)
        return 1;
    if (now->state == TB_ACTIVITY_IN_DISK_WAIT || now->waits != before->waits ||
        now->resident_kib != before->resident_kib)
        return least;
    const double cpu_part = (now->cpu_seconds - before->cpu_seconds) / TB_SECONDS(interval());
    const bool is_blocked =
        now->state == TB_ACTIVITY_SLEEPING || (now->state == TB_ACTIVITY_HIDDEN && cpu_part == 0);
    /* A process that runs is charged only for the CPU time that it got, since it may be starved. */
    return is_blocked || cpu_part > 1 ? 1 : cpu_part > least ? cpu_part : least;
}

static void kill_hung(tb_watched_t *watched) {
    static const char *const states[] = {[TB_ACTIVITY_HIDDEN] = "blocked or spinning",
                                         [TB_ACTIVITY_RUNNING] = "spinning",
                                         [TB_ACTIVITY_SLEEPING] = "blocked",
                                         [TB_ACTIVITY_IN_DISK_WAIT] = "waiting for a disk",
                                         [TB_ACTIVITY_STOPPED] = "stopped"};
    tb_log(TB_ERROR,
           "%s (pid %d) hangs: it is %s, and has not answered for %g s; killing it (see "
           "hang_timeout)",
           watched->name, (int)watched->pid, states[watched->activity.state],
           TB_SECONDS(watched->missed_checks * interval()));
    kill(watched->pid, SIGKILL);
    watched->was_killed = true;
    watched->missed_checks = 0;
    watched->killed(watched->ctx);
}

static void check(tb_watched_t *watched) {
    if (watched->was_killed) {
        if (++watched->missed_checks == TB_WATCHDOG_CHECKS)
            tb_log(TB_ERROR,
                   "%s (pid %d) was killed but has not ended, and is not replaced until it has; "
                   "check the disk",
                   watched->name, (int)watched->pid);
    } else if (has_taken_ping(watched)) {
        forgive(watched);
        ping(watched);
    } else {
        const tb_activity_t now = tb_activity_of(watched->pid);
        /* The first check that it misses has nothing to compare with. */
        if (watched->missed_checks++ > 0 || now.state == TB_ACTIVITY_STOPPED)
            watched->hung_intervals += hung_part(&watched->activity, &now);
        watched->activity = now;
        if (watched->hung_intervals >= TB_WATCHDOG_CHECKS)
            kill_hung(watched);
    }
}

static void check_all(void *unused) {
    (void)unused;
    TB_LIST_EACH (link, &watchdog.watched)
        check(TB_OWNER(link, tb_watched_t, link));
    tb_timer_set(watchdog.timer, interval());
    if (watchdog.checked)
        watchdog.checked();
}

void tb_watchdog_set_timeout(tb_ms_t hang_timeout) {
    if (hang_timeout == watchdog.timeout)
        return;
    watchdog.timeout = hang_timeout;
    if (!watchdog.timer)
        watchdog.timer = tb_timer_new(check_all, NULL);
    tb_timer_set(watchdog.timer, interval());
    TB_LIST_EACH (link, &watchdog.watched)
        forgive(TB_OWNER(link, tb_watched_t, link));
}

void tb_watchdog_after_each_check(void (*callback)(void)) {
    watchdog.checked = callback;
}

tb_watched_t *tb_watchdog_add(const char *name, pid_t pid, int ping_fd, tb_callback_t *killed,
                              void *ctx) {
    tb_watched_t *watched = tb_alloc(sizeof *watched);
    *watched = (tb_watched_t){.pid = pid, .ping_fd = ping_fd, .killed = killed, .ctx = ctx};
    snprintf(watched->name, sizeof watched->name, "%s", name);
    tb_list_append(&watchdog.watched, &watched->link);
    return watched;
}

void tb_watchdog_remove(tb_watched_t *watched) {
    tb_list_remove(&watched->link);
    tb_close(watched->ping_fd);
    free(watched);
}

bool tb_watchdog_is_stalled(const tb_watched_t *watched) {
    if (watched->was_killed || tb_activity_is_stopped(watched->pid))
        return true;
    return !has_taken_ping(watched) &&
           (watched->hung_intervals >= 1 || watched->missed_checks >= TB_WATCHDOG_CHECKS);
}
