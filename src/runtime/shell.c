#include "runtime/shell.h"

#include "core/file.h"
#include "core/list.h"
#include "core/loop.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <linux/close_range.h>
#include <signal.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#define READ_SIZE (64 * TB_KIB)
/* How long to wait for the pipes to close after the shell has exited. */
#define PIPE_CLOSE_WAIT ((tb_ms_t)100)
/* How long to wait for a killed shell to exit. It cannot while it is stuck in the kernel. */
#define KILL_WAIT ((tb_ms_t)100)
#define DEFAULT_PATH "/bin:/usr/bin" /* Where posix_spawnp looks if PATH is not set. */
#define DETACHED_PIPES_MAX 256

/* An output pipe. A pipe that stays open after its command has ended is still read, because
 * otherwise a background child would die of SIGPIPE at its next write. */
typedef struct {
    struct event *readable;
    tb_shell_t *command; /* NULL once the pipe is in `detached_pipes`. */
    size_t index;
    tb_link_t link;
} pipe_t;

struct tb_shell {
    tb_link_t link;
    pid_t pid;
    tb_ms_t limit;
    tb_timer_t *timer;
    pipe_t *pipes[2]; /* stdout and stderr, while they are open. */
    tb_clip_t *out, errors;
    int exit_code;
    bool has_exited;
    enum { NOT_KILLED, TIMED_OUT, STOPPED } killed;
    tb_shell_done_t *done;
    void *ctx;
};

static tb_list_t commands, detached_pipes;
static size_t detached_count;

/* ---- Pipes ---- */

static void close_pipe(pipe_t *pipe) {
    if (pipe->command)
        pipe->command->pipes[pipe->index] = NULL;
    else
        detached_count--;
    tb_list_remove(&pipe->link);
    const int fd = event_get_fd(pipe->readable);
    event_free(pipe->readable);
    tb_close(fd);
    free(pipe);
}

static ssize_t read_pipe(const pipe_t *pipe) {
    char bytes[READ_SIZE];
    const ssize_t got = read(event_get_fd(pipe->readable), bytes, sizeof bytes);
    if (got > 0 && pipe->command)
        tb_clip_add(pipe->index == 0 ? pipe->command->out : &pipe->command->errors,
                    (tb_str_t){bytes, (size_t)got});
    return got;
}

/* Reads what the pipe holds now, and detaches the pipe from its command. Later output is
 * discarded. */
static void detach_pipe(pipe_t *pipe) {
    int waiting = 0;
    ioctl(event_get_fd(pipe->readable), FIONREAD, &waiting);
    for (ssize_t got; waiting > 0 && (got = read_pipe(pipe)) > 0;)
        waiting -= (int)got;
    pipe->command->pipes[pipe->index] = NULL;
    pipe->command = NULL;
    tb_list_append(&detached_pipes, &pipe->link);
    if (++detached_count > DETACHED_PIPES_MAX)
        close_pipe(TB_OWNER(tb_list_first(&detached_pipes), pipe_t, link));
}

static void detach_pipes(tb_shell_t *command) {
    for (size_t i = 0; i < TB_COUNT(command->pipes); i++)
        if (command->pipes[i])
            detach_pipe(command->pipes[i]);
}

/* ---- Ending ---- */

/* Killing the shell's group is not enough, since a child may have made its own group, as
 * timeout(1) does. The members of a session can only be found through /proc. */
static void kill_session(pid_t leader) {
    kill(-leader, SIGKILL);
    DIR *proc = opendir("/proc");
    if (!proc)
        return;
    for (const struct dirent *entry; (entry = readdir(proc));) {
        const pid_t pid = (pid_t)strtol(entry->d_name, NULL, 10);
        const pid_t group = pid > 0 && getsid(pid) == leader ? getpgid(pid) : -1;
        if (group > 1)
            kill(-group, SIGKILL);
    }
    closedir(proc);
}

static void release(tb_shell_t *command) {
    tb_list_remove(&command->link);
    tb_timer_free(command->timer);
    tb_clip_free(&command->errors);
    free(command);
}

static void finish(tb_shell_t *command) {
    detach_pipes(command);
    tb_clip_flush(command->out);
    tb_clip_flush(&command->errors);
    if (command->errors.head.len > 0) {
        tb_clip_add(command->out, TB_STR("stderr:\n"));
        tb_clip_join(command->out, &command->errors);
    }
    char ending[96];
    snprintf(ending, sizeof ending, "exit code: %d", command->exit_code);
    tb_clip_add(command->out, tb_str(ending));
    if (command->killed == TIMED_OUT) {
        snprintf(ending, sizeof ending, "\nkilled after the timeout of %g s",
                 TB_SECONDS(command->limit));
        tb_clip_add(command->out, tb_str(ending));
    } else if (command->killed == STOPPED) {
        tb_clip_add(command->out, TB_STR("\nkilled because the task was cancelled"));
    }
    const tb_shell_t ended = *command;
    release(command);
    ended.done(ended.ctx, ended.exit_code == 0 && ended.killed == NOT_KILLED);
}

static void finish_if_pipes_closed(tb_shell_t *command) {
    if (command->has_exited && !command->pipes[0] && !command->pipes[1])
        tb_timer_set(command->timer, 0);
}

static void on_timer(void *ctx) {
    tb_shell_t *command = ctx;
    if (command->has_exited || command->killed != NOT_KILLED) {
        finish(command);
        return;
    }
    kill_session(command->pid);
    command->killed = TIMED_OUT;
    tb_timer_set(command->timer, KILL_WAIT);
}

static void on_readable(int fd, short what, void *ctx) {
    (void)fd, (void)what;
    pipe_t *pipe = ctx;
    tb_shell_t *command = pipe->command;
    const ssize_t got = read_pipe(pipe);
    if (got > 0 || (got < 0 && (errno == EAGAIN || errno == EINTR)))
        return;
    close_pipe(pipe);
    if (command)
        finish_if_pipes_closed(command);
}

static void reap(void *unused) {
    (void)unused;
    int status;
    for (pid_t pid; (pid = waitpid(-1, &status, WNOHANG)) > 0;) {
        TB_LIST_EACH (link, &commands) {
            tb_shell_t *command = TB_OWNER(link, tb_shell_t, link);
            if (command->pid != pid || command->has_exited)
                continue;
            command->has_exited = true;
            command->exit_code = WIFEXITED(status) ? WEXITSTATUS(status) : -1;
            tb_timer_set(command->timer, PIPE_CLOSE_WAIT);
            finish_if_pipes_closed(command);
        }
    }
}

void tb_shell_stop(tb_shell_t *command) {
    if (!command || command->has_exited || command->killed != NOT_KILLED)
        return;
    kill_session(command->pid);
    command->killed = STOPPED;
    tb_timer_set(command->timer, KILL_WAIT);
}

void tb_shell_cancel(tb_shell_t *command) {
    if (!command)
        return;
    if (!command->has_exited)
        kill_session(command->pid);
    detach_pipes(command);
    release(command);
}

/* ---- Starting ---- */

static bool is_on_path(const char *program) {
    const char *dirs = getenv("PATH");
    for (const char *dir = dirs ? dirs : DEFAULT_PATH; *dir; dir += strspn(dir, ":")) {
        const int len = (int)strcspn(dir, ":");
        char path[PATH_MAX];
        snprintf(path, sizeof path, "%.*s/%s", len, dir, program);
        if (len > 0 && access(path, X_OK) == 0)
            return true;
        dir += len;
    }
    return false;
}

/* The choice is made once, so that it stays what the tool's description says. */
const char *tb_shell_name(void) {
    static const char *name;
    if (!name)
        name = is_on_path("bash") ? "bash" : "sh";
    return name;
}

/* Keeps the descriptors that we inherited away from the command. musl's posix_spawn cannot close
 * a range of descriptors. */
static void close_others_on_exec(void) {
    if (syscall(SYS_close_range, STDERR_FILENO + 1, ~0U, CLOSE_RANGE_CLOEXEC) == 0)
        return;
    /* Linux before 5.11 has no CLOSE_RANGE_CLOEXEC. */
    const long limit = sysconf(_SC_OPEN_MAX);
    for (int fd = STDERR_FILENO + 1; fd < limit && fd <= UINT16_MAX; fd++)
        fcntl(fd, F_SETFD, FD_CLOEXEC);
}

/* Returns 0 or an errno. Uses posix_spawn because fork is unsafe in a process with threads. The
 * new session has no controlling terminal, so a password prompt fails instead of waiting. */
static int spawn(const char *text, int out_fd, int error_fd, pid_t *pid) {
    posix_spawn_file_actions_t actions;
    posix_spawnattr_t attributes;
    sigset_t all, none;
    sigfillset(&all);
    sigemptyset(&none);
    posix_spawn_file_actions_init(&actions);
    posix_spawnattr_init(&attributes);
    posix_spawnattr_setsigdefault(&attributes, &all);
    posix_spawnattr_setsigmask(&attributes, &none);
    posix_spawnattr_setflags(&attributes,
                             POSIX_SPAWN_SETSID | POSIX_SPAWN_SETSIGDEF | POSIX_SPAWN_SETSIGMASK);
    char *const argv[] = {(char *)tb_shell_name(), (char *)"-c", (char *)"--", (char *)text, NULL};
    close_others_on_exec();
    int error = ENOMEM;
    if (!posix_spawn_file_actions_addopen(&actions, STDIN_FILENO, "/dev/null", O_RDONLY, 0) &&
        !posix_spawn_file_actions_adddup2(&actions, out_fd, STDOUT_FILENO) &&
        !posix_spawn_file_actions_adddup2(&actions, error_fd, STDERR_FILENO))
        error = posix_spawnp(pid, argv[0], &actions, &attributes, argv, environ);
    posix_spawn_file_actions_destroy(&actions);
    posix_spawnattr_destroy(&attributes);
    return error;
}

static void open_pipe(tb_shell_t *command, size_t index, int fd) {
    fcntl(fd, F_SETFL, O_NONBLOCK);
    pipe_t *pipe = command->pipes[index] = tb_alloc(sizeof *pipe);
    *pipe = (pipe_t){tb_loop_event(fd, EV_READ | EV_PERSIST, on_readable, pipe), command,
                     .index = index};
    event_add(pipe->readable, NULL);
}

tb_shell_t *tb_shell_start(const char *text, tb_ms_t limit, tb_clip_t *out, tb_shell_done_t *done,
                           void *ctx, tb_err_t *err) {
    int output[2] = {-1, -1}, errors[2] = {-1, -1};
    pid_t pid = -1;
    const bool ok = pipe2(output, O_CLOEXEC) == 0 && pipe2(errors, O_CLOEXEC) == 0 &&
                    (errno = spawn(text, output[1], errors[1], &pid)) == 0;
    tb_close(output[1]);
    tb_close(errors[1]);
    if (!ok) {
        tb_err_set_errno(err, "failed to run %s", tb_shell_name());
        tb_close(output[0]);
        tb_close(errors[0]);
        return NULL;
    }
    tb_shell_t *command = tb_alloc(sizeof *command);
    *command = (tb_shell_t){.pid = pid,
                            .limit = limit,
                            .timer = tb_timer_new(on_timer, command),
                            .out = out,
                            .errors.limit = out->limit,
                            .exit_code = -1,
                            .done = done,
                            .ctx = ctx};
    open_pipe(command, 0, output[0]);
    open_pipe(command, 1, errors[0]);
    tb_timer_set(command->timer, limit);
    tb_list_append(&commands, &command->link);
    return command;
}

void tb_shells_open(void) {
    tb_list_init(&commands);
    tb_list_init(&detached_pipes);
    tb_loop_on_signal(SIGCHLD, reap, NULL);
    /* An entrypoint script that ran exec may have left children that have already exited. */
    reap(NULL);
}

void tb_shells_close(void) {
    TB_LIST_EACH (link, &detached_pipes)
        close_pipe(TB_OWNER(link, pipe_t, link));
}
