#include "process/activity.h"

#include "core/file.h"

#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <time.h>

#define STATUS_MAX TB_MIB /* It lists the user's groups. */

bool tb_activity_is_stopped(pid_t child) {
    siginfo_t info = {0};
    return waitid(P_PID, (id_t)child, &info, WSTOPPED | WNOHANG | WNOWAIT) == 0 &&
           info.si_pid == child;
}

static double cpu_seconds(pid_t pid) {
    clockid_t clock;
    struct timespec used;
    if (clock_getcpuclockid(pid, &clock) != 0 || clock_gettime(clock, &used) != 0)
        return 0;
    return (double)used.tv_sec + (double)used.tv_nsec / 1e9;
}

/* The text that follows `label`, or "". */
static const char *value_of(const char *status, const char *label) {
    const char *line = strstr(status, label);
    return line ? line + strlen(label) : "";
}

static tb_activity_state_t state_of(char letter) {
    switch (letter) {
    case 'R':
        return TB_ACTIVITY_RUNNING;
    case 'S':
        return TB_ACTIVITY_SLEEPING;
    case 'D':
        return TB_ACTIVITY_IN_DISK_WAIT;
    case 'T':
    case 't':
        return TB_ACTIVITY_STOPPED;
    default:
        return TB_ACTIVITY_HIDDEN;
    }
}

tb_activity_t tb_activity_of(pid_t child) {
    tb_activity_t activity = {.cpu_seconds = cpu_seconds(child)};
    char path[32];
    snprintf(path, sizeof path, "/proc/%d/status", (int)child);
    tb_buf_t status = {0};
    if (tb_file_read(path, STATUS_MAX, &status, &(tb_err_t){0})) {
        *tb_buf_reserve(&status, 1) = '\0';
        activity.state = state_of(*value_of(status.data, "\nState:\t"));
        activity.waits = strtoull(value_of(status.data, "\nvoluntary_ctxt_switches:"), NULL, 10);
        activity.resident_kib = strtoull(value_of(status.data, "\nVmRSS:"), NULL, 10);
    }
    tb_buf_free(&status);
    if (tb_activity_is_stopped(child))
        activity.state = TB_ACTIVITY_STOPPED;
    return activity;
}
