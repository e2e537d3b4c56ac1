#include "process/children.h"

#include "core/file.h"
#include "core/list.h"
#include "core/loop.h"
#include "core/socket.h"
#include "process/process.h"
#include "process/watchdog.h"

#include <errno.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* How long a Job has to exit before it is killed. A Job is stopped only when it has no turns, so
 * this can be short. */
#define STOP_LIMIT (5 * TB_SECOND)

typedef struct {
    tb_link_t link;
    tb_job_state_t state;
    pid_t pid;           /* 0 once it has ended. */
    tb_timer_t *stopped; /* Set once the launcher has no more use for it. */
    bool dismissed;      /* The master is ending, and has signalled it. */
    bool has_hung;
    tb_watched_t *watched; /* While it runs. */
    tb_ms_t started;
} child_t;

static tb_list_t children;
static size_t child_count;
static uint64_t hangs;
static void (*tell_changed)(void);

void tb_children_init(void (*changed)(void)) {
    tb_list_init(&children);
    tell_changed = changed;
}

static child_t *find(const tb_job_ref_t *ref) {
    TB_LIST_EACH (link, &children) {
        child_t *child = TB_OWNER(link, child_t, link);
        if (strncmp(child->state.ref.id, ref->id, sizeof ref->id - 1) == 0)
            return child;
    }
    return NULL;
}

static void forget(child_t *child) {
    tb_list_remove(&child->link);
    child_count--;
    tb_timer_free(child->stopped);
    free(child);
}

static bool fill_setup(tb_job_setup_t *setup, const tb_conf_t *conf, const tb_job_ref_t *ref) {
    const tb_model_t *model =
        ref->type == TB_JOB_LLM ? tb_conf_model(conf, tb_str(ref->name)) : NULL;
    const tb_channel_t *channel =
        ref->type == TB_JOB_CHANNEL ? tb_conf_channel(conf, tb_str(ref->name)) : NULL;
    if (!model && !channel)
        return false;
    memset(setup, 0, sizeof *setup);
    setup->log_level = conf->log_level;
    tb_job_conf_t *job = &setup->conf;
    job->type = ref->type;
    job->max_memory_mib = conf->max_memory_mib;
    memcpy(job->name, ref->name, sizeof ref->name);
    memcpy(job->job_id, ref->id, sizeof ref->id);
    memcpy(job->secret_dir, (model ? &model->launch : &channel->launch)->secret_dir, TB_PATH_SIZE);
    if (model) {
        job->idle_timeout = model->idle_timeout;
        job->stall_timeout = model->stall_timeout;
        job->tick = conf->turns.tick;
        job->capacity = model->concurrency;
        job->hides_provider = conf->mode == TB_MODE_SIDECAR;
    }
    return true;
}

/* A new socket has room for this one message, so the link can be closed at once. The master must
 * never read from a process that holds a key. */
static void send_setup(int link_fd, int server_fd, const tb_job_setup_t *setup) {
    static const tb_ipc_route_t no_routes[TB_IPC_COUNT];
    tb_ipc_t *ipc = tb_ipc_open(link_fd, no_routes, NULL, NULL);
    tb_ipc_send(ipc, &(tb_ipc_msg_t){TB_IPC_JOB_SETUP, .body = TB_BYTES_OF(*setup), .has_fd = true,
                                     .fd = server_fd});
    tb_ipc_close(ipc);
}

static size_t count_running(const tb_job_ref_t *like) {
    size_t count = 0;
    TB_LIST_EACH (link, &children) {
        const child_t *child = TB_OWNER(link, child_t, link);
        count += child->pid && tb_job_ref_same_subject(&child->state.ref, like);
    }
    return count;
}

static void on_killed_for_hanging(void *child) {
    ((child_t *)child)->has_hung = true;
    hangs++;
}

static int launch(const tb_conf_t *conf, child_t *child, tb_err_t *err) {
    const tb_job_ref_t *ref = &child->state.ref;
    tb_job_setup_t setup;
    int ends[2];
    if (!fill_setup(&setup, conf, ref)) {
        tb_err_set(err, "its %s has left the configuration", tb_job_subjects[ref->type]);
        return -1;
    }
    if (count_running(ref) >= TB_JOBS_EACH_MAX) {
        tb_err_set(err, "its %s is at the limit of %d Jobs; wait for some to finish",
                   tb_job_subjects[ref->type], TB_JOBS_EACH_MAX);
        return -1;
    }
    if (!tb_socket_pair(ends)) {
        tb_err_set(err, "cannot make a socket: %s",
                   tb_is_out_of_descriptors() ? TB_OUT_OF_DESCRIPTORS : strerror(errno));
        return -1;
    }
    char title[2 * TB_NAME_SIZE];
    snprintf(title, sizeof title, TB_TITLE "%s job %s", tb_job_type_names[ref->type], ref->name);
    tb_child_fds_t fds;
    const pid_t pid = tb_process_start(title, -1, &fds, err);
    if (pid < 0) {
        tb_close(ends[0]);
        tb_close(ends[1]);
        return -1;
    }
    child->pid = pid;
    child->started = tb_clock_now();
    send_setup(fds.link_fd, ends[1], &setup);
    char name[2 * TB_NAME_SIZE];
    snprintf(name, sizeof name, "the Job of %s \"%s\"", tb_job_subjects[ref->type], ref->name);
    child->watched = tb_watchdog_add(name, pid, fds.ping_fd, on_killed_for_hanging, child);
    tb_log(TB_INFO, "started %s (pid %d)", name, (int)pid);
    return ends[0];
}

int tb_children_start(const tb_conf_t *conf, const tb_job_ref_t *ref) {
    if (!tb_job_ref_valid(ref) || find(ref) || child_count == TB_JOBS_MAX)
        return -1;
    child_t *child = tb_alloc(sizeof *child);
    child->state.ref.type = ref->type;
    memcpy(child->state.ref.name, ref->name, sizeof ref->name - 1);
    memcpy(child->state.ref.id, ref->id, sizeof ref->id - 1);
    tb_list_append(&children, &child->link);
    child_count++;
    tb_err_t err;
    const int fd = launch(conf, child, &err);
    if (fd < 0) {
        child->state.ended = child->state.failed = true;
        snprintf(child->state.cause, sizeof child->state.cause, "could not start: %.200s",
                 err.text);
        tb_log(TB_ERROR, "the Job of %s \"%s\" %s", tb_job_subjects[child->state.ref.type],
               child->state.ref.name, child->state.cause);
    }
    tell_changed();
    return fd;
}

static void on_stop_overdue(void *ctx) {
    kill(((child_t *)ctx)->pid, SIGKILL);
}

void tb_children_stop(const tb_job_ref_t *ref) {
    child_t *child = find(ref);
    if (!child || child->stopped)
        return;
    if (child->pid) {
        kill(child->pid, SIGTERM);
        child->stopped = tb_timer_new(on_stop_overdue, child);
        tb_timer_set(child->stopped, STOP_LIMIT);
    } else {
        forget(child);
    }
    tell_changed();
}

void tb_children_signal_all(int signal) {
    TB_LIST_EACH (link, &children) {
        child_t *child = TB_OWNER(link, child_t, link);
        child->dismissed = true;
        if (child->pid)
            kill(child->pid, signal);
    }
}

void tb_children_reap(pid_t pid, int status) {
    TB_LIST_EACH (link, &children) {
        child_t *child = TB_OWNER(link, child_t, link);
        if (child->pid != pid)
            continue;
        const tb_exit_text_t ending = tb_process_describe_exit(status);
        child->state.was_outdated = tb_process_was_outdated(status);
        /* A Job that is stopped while it is being loaded cannot handle the signal yet. */
        const bool was_stopped_early =
            child->stopped && WIFSIGNALED(status) && WTERMSIG(status) == SIGTERM;
        child->state.failed = status != 0 && !child->state.was_outdated && !was_stopped_early;
        const bool is_expected =
            child->dismissed ? tb_process_stopped_cleanly(status) : !child->state.failed;
        tb_log(is_expected ? TB_INFO : TB_WARN, "the Job of %s \"%s\" (pid %d) %s",
               tb_job_subjects[child->state.ref.type], child->state.ref.name, (int)pid,
               ending.text);
        child->pid = 0;
        tb_watchdog_remove(child->watched);
        child->state.ended = true;
        snprintf(child->state.cause, sizeof child->state.cause,
                 "%s; see the controller's process log",
                 child->has_hung ? "hung, and was killed" : ending.text);
        if (child->stopped)
            forget(child);
        tell_changed();
        return;
    }
}

bool tb_children_running(void) {
    TB_LIST_EACH (link, &children)
        if (TB_OWNER(link, child_t, link)->pid)
            return true;
    return false;
}

uint64_t tb_children_hangs(void) {
    return hangs;
}

void tb_children_list(tb_buf_t *states) {
    TB_LIST_EACH (link, &children) {
        const child_t *child = TB_OWNER(link, child_t, link);
        if (!child->stopped)
            tb_buf_add(states, TB_BYTES_OF(child->state));
    }
}

void tb_children_visit(void (*visit)(void *ctx, const tb_child_view_t *job), void *ctx) {
    TB_LIST_EACH (link, &children) {
        const child_t *child = TB_OWNER(link, child_t, link);
        if (child->pid)
            visit(ctx, &(tb_child_view_t){.type = child->state.ref.type,
                                          .name = child->state.ref.name,
                                          .pid = child->pid,
                                          .started = child->started,
                                          .stopping = child->stopped || child->dismissed});
    }
}
