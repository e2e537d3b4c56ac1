#include "isolate/isolate.h"

#include "core/file.h"
#include "core/guard.h"
#include "core/loop.h"
#include "core/socket.h"
#include "isolate/inside.h"
#include "isolate/programs.h"
#include "isolate/terminal.h"
#include "process/ipc.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#define CHECK_INTERVAL (TB_SECOND / 10)
#define BWRAP_REMEDY "install bubblewrap 0.8 or later (in Debian: apt-get install bubblewrap)"

static struct {
    const tb_isolation_t *isolation;
    tb_ipc_t *inside;
    tb_timer_t *next_check;
    bool has_started, has_ended;
    int status; /* The command's, as from waitpid. */
} run;

/* ---- Starting bubblewrap ---- */

static bool find_bwrap(tb_pool_t *pool, const tb_view_t *view, const char **bwrap, tb_err_t *err) {
    *bwrap = tb_program_find(pool, "bwrap");
    if (!*bwrap)
        return tb_fail(err, "--isolate needs the program bwrap, which is not in PATH; %s",
                       BWRAP_REMEDY);
    return !tb_view_could_replace(view, *bwrap) ||
           tb_fail(err,
                   "PATH leads to %s, which an isolated command could have written; check that "
                   "file, and take its directory out of PATH",
                   *bwrap);
}

static bool share_self(tb_pool_t *pool, tb_view_t *view, const char **self, tb_err_t *err) {
    char path[PATH_MAX];
    if (!realpath("/proc/self/exe", path))
        return tb_fail_errno(err, "--isolate needs /proc, to find this program");
    *self = tb_pool_copy(pool, tb_str(path)).ptr;
    tb_view_add(view, *self, TB_VIEW_SYSTEM);
    tb_view_add(view, *self, TB_VIEW_PROTECTED);
    return true;
}

typedef struct {
    tb_pool_t *pool;
    const char **words;
    size_t count;
} arguments_t;

static void add(arguments_t *arguments, const char *word) {
    arguments->words =
        tb_pool_grow(arguments->pool, arguments->words, arguments->count, sizeof word);
    arguments->words[arguments->count++] = word;
}

/* On failure returns NULL and fills `err`. */
static char **make_arguments(tb_pool_t *pool, const tb_isolation_t *isolation, tb_err_t *err) {
    /* In a user namespace of its own, the command could rename what our mounts hold in place. Root
     * keeps its capabilities unless they are dropped. */
    static const char *const options[] = {
        "--unshare-all", "--unshare-user",    "--disable-userns", "--cap-drop", "ALL",
        "--as-pid-1",    "--die-with-parent", "--unsetenv",       "TMPDIR"};
    const char *bwrap, *self;
    char here[PATH_MAX];
    tb_buf_t buffer = {0};
    const bool ok = share_self(pool, isolation->view, &self, err) &&
                    tb_view_to_mounts(isolation->view, &buffer, err) &&
                    find_bwrap(pool, isolation->view, &bwrap, err) &&
                    (getcwd(here, sizeof here) || tb_fail_errno(err, "no working directory"));
    const tb_str_t mounts = tb_pool_copy(pool, tb_buf_str(&buffer));
    tb_buf_free(&buffer);
    if (!ok)
        return NULL;
    arguments_t arguments = {.pool = pool};
    add(&arguments, bwrap);
    for (size_t i = 0; i < TB_COUNT(options); i++)
        add(&arguments, options[i]);
    for (const char *word = mounts.ptr; word < mounts.ptr + mounts.len; word += strlen(word) + 1)
        add(&arguments, word);
    add(&arguments, "--chdir");
    add(&arguments, tb_pool_copy(pool, tb_str(here)).ptr);
    add(&arguments, self);
    add(&arguments, TB_INSIDE_COMMAND);
    add(&arguments, isolation->listen);
    add(&arguments, isolation->allows_unix_sockets ? TB_INSIDE_ALLOW_UNIX : "");
    for (char **word = isolation->command; *word; word++)
        add(&arguments, *word);
    add(&arguments, NULL);
    return (char **)arguments.words;
}

/* The command inherits these three, and from an open directory it could reach any path. */
static bool check_standard_files(tb_err_t *err) {
    for (int fd = STDIN_FILENO; fd <= STDERR_FILENO; fd++) {
        struct stat file;
        if (fstat(fd, &file) == 0 && S_ISDIR(file.st_mode))
            return tb_fail(err, "descriptor %d is a directory; redirect it to a file or a pipe",
                           fd);
    }
    return true;
}

static _Noreturn void become_bwrap(char **arguments, int link) {
    /* A new session, since kill(0) would reach all of our process group, in any namespace. */
    if (setsid() >= 0 && tb_terminal_replace() && dup2(link, TB_INSIDE_LINK_FD) >= 0 &&
        fcntl(TB_INSIDE_LINK_FD, F_SETFD, 0) == 0 &&
        syscall(SYS_close_range, TB_INSIDE_LINK_FD + 1, ~0U, 0) == 0)
        execv(arguments[0], arguments);
    fprintf(stderr, "tightbeam: cannot run %s: %s\n", arguments[0], strerror(errno));
    _exit(1);
}

/* ---- Signals ---- */

static void send_signal(int number) {
    tb_ipc_send(run.inside, &(tb_ipc_msg_t){TB_IPC_SANDBOX_SIGNAL, .id = (uint64_t)number});
}

static void pass_on(void *number) {
    send_signal(*(const int *)number);
}

/* Stops this process or its whole job, and the command goes on when that does. */
static void suspend(pid_t whom) {
    tb_terminal_pause();
    struct sigaction handler;
    sigaction(SIGTSTP, &(struct sigaction){.sa_handler = SIG_DFL}, &handler);
    kill(whom, SIGTSTP);
    sigaction(SIGTSTP, &handler, NULL);
    tb_terminal_resume();
    send_signal(SIGCONT);
}

static void on_suspend_signal(void *unused) {
    (void)unused;
    send_signal(SIGTSTP);
    suspend(getpid());
}

static void catch_signals(void) {
    static int numbers[] = {SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGALRM};
    for (size_t i = 0; i < TB_COUNT(numbers); i++)
        tb_loop_on_signal(numbers[i], pass_on, &numbers[i]);
    tb_loop_on_signal(SIGTSTP, on_suspend_signal, NULL);
    signal(SIGPIPE, SIG_IGN);
}

static int end_as_command(void) {
    if (!WIFSIGNALED(run.status))
        return WEXITSTATUS(run.status);
    const int number = WTERMSIG(run.status);
    signal(number, SIG_DFL);
    raise(number);
    return 128 + number;
}

/* ---- While the command runs ---- */

static void on_listener(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    if (run.has_started)
        tb_close(msg->fd);
    else
        tb_forwarder_start(msg->fd, &run.isolation->api);
    run.has_started = true;
}

static void on_status(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    const int status = (int)msg->id;
    if (!WIFSTOPPED(status)) {
        run.status = status;
        run.has_ended = true;
        tb_loop_stop();
    } else if (tb_terminal_take_suspend_key()) {
        suspend(0);
    } else {
        /* Only the user may stop our job, which may include the instance. */
        send_signal(SIGCONT);
    }
}

static void on_inside_gone(void *unused, const char *broken_rule) {
    (void)unused, (void)broken_rule;
    tb_ipc_close(run.inside);
    run.inside = NULL;
    tb_loop_stop();
}

static void check_view(void *unused) {
    (void)unused;
    if (tb_view_check(run.isolation->view, &(tb_err_t){0}))
        tb_timer_set(run.next_check, CHECK_INTERVAL);
    else
        tb_loop_stop();
}

static void attend(pid_t bwrap, int link) {
    static const tb_ipc_route_t routes[TB_IPC_COUNT] = {
        [TB_IPC_SANDBOX_LISTENER] = {on_listener, .has_fd = true},
        [TB_IPC_SANDBOX_STATUS] = {on_status},
    };
    tb_guard_memory(); /* Also, no core is dumped when we end by the command's signal. */
    run.inside = tb_ipc_open(link, routes, on_inside_gone, NULL);
    catch_signals();
    tb_terminal_start();
    run.next_check = tb_timer_new(check_view, NULL);
    tb_timer_set(run.next_check, CHECK_INTERVAL);
    tb_loop_run();
    tb_timer_free(run.next_check);
    /* The first process then exits, and bwrap does once every other process in there has gone. */
    on_inside_gone(NULL, NULL);
    while (waitpid(bwrap, NULL, 0) < 0 && errno == EINTR)
        continue;
    tb_terminal_close();
}

static bool check_outcome(tb_err_t *err) {
    if (!tb_view_check(run.isolation->view, err))
        return false;
    if (!run.has_started)
        return tb_fail(err,
                       "the sandbox did not start, so the command was not run; %s, and let this "
                       "user make user namespaces (docs/security.md says how)",
                       BWRAP_REMEDY);
    return run.has_ended || tb_fail(err, "the sandbox was killed; run the command again");
}

int tb_isolate_run(tb_pool_t *pool, const tb_isolation_t *isolation, tb_err_t *err) {
    run.isolation = isolation;
    char **arguments = make_arguments(pool, isolation, err);
    if (!arguments || !check_standard_files(err) || !tb_terminal_open(err))
        return -1;
    int ends[2];
    const pid_t bwrap = tb_socket_pair(ends) ? fork() : -1;
    if (bwrap < 0) {
        tb_err_set_errno(err, "cannot start a process");
        return -1;
    }
    if (bwrap == 0)
        become_bwrap(arguments, ends[1]);
    tb_close(ends[1]);
    attend(bwrap, ends[0]);
    return check_outcome(err) ? end_as_command() : -1;
}
