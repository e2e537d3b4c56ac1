#include "process/process.h"

#include "core/file.h"
#include "core/log_output.h"
#include "core/socket.h"

#include <errno.h>
#include <fcntl.h>
#include <grp.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#define LOCK_FD (TB_HEARTBEAT_FD + 1)
#define DESCRIPTORS_TO_ARRANGE 5 /* How many arrange_descriptors opens. */

static bool is_inherited_variable(const char *variable) {
    static const char *const prefixes[] = {
        "HTTPS_PROXY=",  "https_proxy=",   "NO_PROXY=",      "no_proxy=",
        "KUBERNETES_",   "TIGHTBEAM_",     "SSL_CERT_FILE=", "SSL_CERT_DIR=",
#ifdef TB_SANITIZE
        "ASAN_OPTIONS=", "UBSAN_OPTIONS=", "LSAN_OPTIONS=",
#endif
    };
    for (size_t i = 0; i < TB_COUNT(prefixes); i++)
        if (tb_str_starts(tb_str(variable), prefixes[i]))
            return true;
    return false;
}

static char **clean_environment(void) {
    char **kept = environ;
    for (char **each = environ; *each; each++)
        if (is_inherited_variable(*each))
            *kept++ = *each;
    *kept = NULL;
    return environ;
}

static bool arrange_descriptors(tb_child_fds_t fds, int lock_fd) {
    /* First copy the descriptors above their final numbers, so that dup2 overwrites none. */
    const int link = fcntl(fds.link_fd, F_DUPFD_CLOEXEC, LOCK_FD + 1);
    const int ping = fcntl(fds.ping_fd, F_DUPFD_CLOEXEC, LOCK_FD + 1);
    const int log_memory = fcntl(tb_log_output_shared_fd(), F_DUPFD_CLOEXEC, LOCK_FD + 1);
    const int lock = lock_fd < 0 ? -1 : fcntl(lock_fd, F_DUPFD_CLOEXEC, LOCK_FD + 1);
    const int null = open("/dev/null", O_RDWR | O_CLOEXEC);
    if (dup2(null, STDIN_FILENO) < 0 || dup2(null, STDOUT_FILENO) < 0 ||
        dup2(link, TB_MASTER_FD) < 0 || dup2(log_memory, TB_LOG_MEMORY_FD) < 0 ||
        dup2(ping, TB_HEARTBEAT_FD) < 0 || (lock_fd >= 0 && dup2(lock, LOCK_FD) < 0))
        return false;
    /* Our own descriptors close on exec. This closes any that the master inherited. */
    syscall(SYS_close_range, lock_fd < 0 ? LOCK_FD : LOCK_FD + 1, ~0U, 0);
    return true;
}

static _Noreturn void exec_child(const char *title, pid_t master, tb_child_fds_t fds, int lock_fd) {
    if (prctl(PR_SET_PDEATHSIG, SIGKILL) != 0 || getppid() != master)
        _exit(1);
    /* A terminal sends these to the whole process group, and only the master should act on them. */
    signal(SIGINT, SIG_IGN);
    signal(SIGQUIT, SIG_IGN);
    signal(SIGHUP, SIG_IGN);
    signal(SIGTERM, SIG_DFL);
    signal(SIGCHLD, SIG_DFL);
    sigset_t none;
    sigemptyset(&none);
    sigprocmask(SIG_SETMASK, &none, NULL);
    /* This path is the master's own binary, even after an upgrade has replaced the file. */
    if (arrange_descriptors(fds, lock_fd))
        execve("/proc/self/exe", (char *[]){(char *)title, NULL}, clean_environment());
    tb_die("cannot start \"%s\": %s; check that /proc is mounted", title, strerror(errno));
}

pid_t tb_process_start(const char *title, int lock_fd, tb_child_fds_t *fds, tb_err_t *err) {
    int ends[2] = {-1, -1}, pings[2] = {-1, -1};
    if (!tb_socket_pair(ends) || pipe2(pings, O_CLOEXEC | O_NONBLOCK) != 0 ||
        !tb_can_open(ends[0], DESCRIPTORS_TO_ARRANGE)) {
        tb_err_set(err, "cannot start a process: %s",
                   errno == EMFILE || errno == ENFILE ? TB_OUT_OF_DESCRIPTORS : strerror(errno));
        for (size_t i = 0; i < 2; i++) {
            tb_close(ends[i]);
            tb_close(pings[i]);
        }
        return -1;
    }
    /* Until the exec, a signal to the child would reach the master's handlers. */
    sigset_t all, before;
    sigfillset(&all);
    sigprocmask(SIG_SETMASK, &all, &before);
    const pid_t master = getpid(), pid = fork();
    if (pid == 0)
        exec_child(title, master, (tb_child_fds_t){ends[1], pings[0]}, lock_fd);
    if (pid < 0) {
        tb_err_set_errno(err, "cannot start a process");
        tb_close(ends[0]);
        tb_close(pings[1]);
    }
    sigprocmask(SIG_SETMASK, &before, NULL);
    tb_close(ends[1]);
    tb_close(pings[0]);
    *fds = (tb_child_fds_t){ends[0], pings[1]};
    return pid;
}

tb_exit_text_t tb_process_describe_exit(int status) {
    tb_exit_text_t ending;
    if (WIFSIGNALED(status))
        snprintf(ending.text, sizeof ending.text, "was killed by signal %d", WTERMSIG(status));
    else
        snprintf(ending.text, sizeof ending.text, "exited with status %d", WEXITSTATUS(status));
    return ending;
}

bool tb_process_was_outdated(int status) {
    return WIFEXITED(status) && WEXITSTATUS(status) == TB_EXIT_OUTDATED;
}

bool tb_process_stopped_cleanly(int status) {
    return status == 0 || tb_process_was_outdated(status) ||
           (WIFSIGNALED(status) && (WTERMSIG(status) == SIGTERM || WTERMSIG(status) == SIGKILL));
}

void tb_process_ignore_unused_signals(void) {
    signal(SIGUSR1, SIG_IGN);
    signal(SIGUSR2, SIG_IGN);
}

static struct rlimit original_file_limit;

void tb_process_raise_file_limit(void) {
    if (getrlimit(RLIMIT_NOFILE, &original_file_limit) == 0)
        setrlimit(RLIMIT_NOFILE,
                  &(struct rlimit){original_file_limit.rlim_max, original_file_limit.rlim_max});
}

void tb_process_restore_file_limit(void) {
    if (original_file_limit.rlim_max > 0)
        setrlimit(RLIMIT_NOFILE, &original_file_limit);
}

bool tb_process_become_owner(const char *dir, tb_err_t *err) {
    struct stat status;
    if (stat(dir, &status) != 0 || access(dir, R_OK | X_OK) != 0) {
        tb_err_set_errno(err, "cannot read %s", dir);
        return tb_fail(err, "%s; check history.dir, and run this as the controller's user",
                       err->text);
    }
    if (geteuid() != 0 || status.st_uid == 0)
        return true;
    return (setgroups(0, NULL) == 0 && setgid(status.st_gid) == 0 && setuid(status.st_uid) == 0) ||
           tb_fail_errno(err, "cannot become the owner of %s", dir);
}
