/* The Jobs that are children of the master. A Job that has ended is remembered until the launcher
 * stops it, so a launcher that was down at the time still learns of the end. */
#pragma once

#include "process/ipc.h"

#include <sys/types.h>

/* `changed` is called whenever tb_children_list would give another answer. */
void tb_children_init(void (*changed)(void));
/* Starts a Job. Its settings come from the catalog, never from the request. Returns a socket to the
 * new Job, for the server, or -1. */
int tb_children_start(const tb_conf_t *conf, const tb_job_ref_t *ref);
void tb_children_stop(const tb_job_ref_t *ref);
/* Signals every Job, when the master is ending. A Job that dies of this signal gets no warning. */
void tb_children_signal_all(int signal);
/* Takes note of a process that has ended, if it was a Job. */
void tb_children_reap(pid_t pid, int status);
bool tb_children_running(void);
uint64_t tb_children_hangs(void);        /* How many Jobs the watchdog has killed. */
void tb_children_list(tb_buf_t *states); /* Appends a tb_job_state_t for each. */

/* What the operator may see of a Job, which leaves out its id. */
typedef struct {
    tb_job_type_t type;
    const char *name;
    pid_t pid;
    tb_ms_t started;
    bool stopping;
} tb_child_view_t;

/* Visits the Jobs that are running, the oldest first. */
void tb_children_visit(void (*visit)(void *ctx, const tb_child_view_t *job), void *ctx);
