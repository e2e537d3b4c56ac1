#include "process/sandbox.h"

#include "core/file.h"
#include "core/log.h"
#include "process/landlock.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/seccomp.h>
#include <netinet/in.h>
#include <sched.h>
#include <seccomp.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <unistd.h>

/* ---- System calls ---- */

/* The lists have what glibc or musl may use on any architecture, with a space after each name. */
static const char common_calls[] =
    "read readv write writev close recvmsg recvfrom recv fstat fstat64 newfstatat fstatat64 statx "
    "brk munmap mremap madvise futex futex_time64 sched_yield sysinfo getrandom getpid gettid "
    "epoll_ctl epoll_wait epoll_pwait epoll_pwait2 poll ppoll ppoll_time64 timerfd_settime "
    "timerfd_settime64 clock_gettime clock_gettime64 gettimeofday time nanosleep clock_nanosleep "
    "rt_sigaction rt_sigprocmask rt_sigreturn sigreturn sigaltstack restart_syscall exit "
    "exit_group ";

static const char serving_calls[] =
    "accept accept4 shutdown getsockname getpeername getsockopt setsockopt ";

/* For the threads of gRPC's library, and those that look up names. */
static const char thread_calls[] =
    "rseq set_robust_list getcpu sched_getaffinity sched_getparam sched_getscheduler ";

static const char file_calls[] =
    "open openat lseek _llseek pread64 preadv pwrite64 pwritev fsync fdatasync sync_file_range "
    "sync_file_range2 fallocate fadvise64 truncate truncate64 ftruncate ftruncate64 flock fchmod "
    "stat stat64 lstat lstat64 fstatfs access faccessat faccessat2 readlink readlinkat getdents64 "
    "mkdir mkdirat rename renameat renameat2 link linkat unlink unlinkat rmdir ";

/* For SQLite. */
static const char reading_calls[] = "getcwd geteuid geteuid32 fstatfs64 ";

/* For the console, whose listener is open before the sandbox is entered. */
static const char console_calls[] = "accept accept4 shutdown getpeername getsockopt setsockopt ";

/* For a process that reads a credential and calls the network. Its libraries start only once it is
 * in the sandbox. */
static const char calling_calls[] =
    "connect shutdown getsockname getpeername getsockopt setsockopt sendmmsg recvmmsg "
    "stat stat64 lstat lstat64 access faccessat faccessat2 readlink readlinkat getdents64 "
    "lseek _llseek pread64 pipe pipe2 eventfd2 epoll_create1 timerfd_create select pselect6 "
    "uname getrlimit getuid getuid32 geteuid geteuid32 getgid getgid32 getegid getegid32 "
    "clock_getres membarrier sched_get_priority_min sched_get_priority_max timer_settime "
    "timer_settime64 ";

/* Allows the named calls if (that argument & mask) == value. */
typedef struct {
    const char *names;
    unsigned argument;
    uint64_t mask, value;
} condition_t;

#define IS(value) UINT32_MAX, (uint32_t)(value)
#define LACKS(bits) (bits), 0

static bool allow(scmp_filter_ctx filter, const char *names, unsigned count,
                  const struct scmp_arg_cmp *tests) {
    for (const char *end; (end = strchr(names, ' ')); names = end + 1) {
        char name[32];
        tb_str_copy(name, sizeof name, (tb_str_t){names, (size_t)(end - names)});
        const int call = seccomp_syscall_resolve_name(name);
        if (call != __NR_SCMP_ERROR &&
            (errno = -seccomp_rule_add_array(filter, SCMP_ACT_ALLOW, call, count, tests)) != 0)
            return false;
    }
    return true;
}

static struct scmp_arg_cmp test_of(condition_t when) {
    return (struct scmp_arg_cmp){when.argument, SCMP_CMP_MASKED_EQ, when.mask, when.value};
}

static bool allow_each(scmp_filter_ctx filter, const condition_t *conditions, size_t count) {
    for (size_t i = 0; i < count; i++)
        if (!allow(filter, conditions[i].names, 1, (struct scmp_arg_cmp[]){test_of(conditions[i])}))
            return false;
    return true;
}

static bool allow_in_part(scmp_filter_ctx filter) {
    const condition_t conditions[] = {
        {"mmap mmap2 mprotect ", 2, LACKS(PROT_EXEC)},
        /* With MSG_FASTOPEN, a send would connect the socket to any address. */
        {"sendto send ", 3, LACKS(MSG_FASTOPEN)},
        {"sendmsg ", 2, LACKS(MSG_FASTOPEN)},
        {"kill tkill tgkill ", 0, IS(getpid())},
        {"ioctl ", 1, IS(FIONREAD)},
        {"fcntl fcntl64 ", 1, IS(F_GETFD)},
        {"fcntl fcntl64 ", 1, IS(F_SETFD)},
        {"fcntl fcntl64 ", 1, IS(F_GETFL)},
#ifdef TB_SANITIZE
        /* LeakSanitizer traces its own process from a cloned task, and reads symbols for its
         * reports. */
        {"clone ", 0, CLONE_UNTRACED, CLONE_UNTRACED},
        {"open ", 1, LACKS(O_ACCMODE | O_CREAT | O_TRUNC)},
        {"openat ", 2, LACKS(O_ACCMODE | O_CREAT | O_TRUNC)},
        {"ptrace prctl wait4 getppid getdents getdents64 lseek readlink readlinkat pipe pipe2 ", 0,
         LACKS(UINT64_C(1) << 62)},
#endif
    };
    /* With O_ASYNC, a terminal would signal its foreground processes. */
    const struct scmp_arg_cmp sets_flags[] = {test_of((condition_t){NULL, 1, IS(F_SETFL)}),
                                              test_of((condition_t){NULL, 2, LACKS(O_ASYNC)})};
    return allow_each(filter, conditions, TB_COUNT(conditions)) &&
           allow(filter, "fcntl fcntl64 ", TB_COUNT(sets_flags), sets_flags);
}

static bool allow_threads(scmp_filter_ctx filter) {
    const condition_t conditions[] = {
        /* A thread, but no process. clone3 hides its flags from a filter, so it stays refused. */
        {"clone ", 0, CLONE_THREAD, CLONE_THREAD},
        {"prctl ", 0, IS(PR_SET_NAME)},
        {"fcntl fcntl64 ", 1, IS(F_DUPFD_CLOEXEC)},
    };
    return allow(filter, thread_calls, 0, NULL) &&
           allow_each(filter, conditions, TB_COUNT(conditions));
}

static bool has_seccomp(void) {
    return prctl(PR_SET_SECCOMP, (long)SECCOMP_MODE_FILTER, NULL, 0L, 0L) != 0 && errno == EFAULT;
}

static bool allow_serving(scmp_filter_ctx filter) {
    /* A pair of datagram sockets could send to any socket on the machine. */
    const condition_t pair = {"socketpair ", 1, IS(SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK)};
    return allow(filter, serving_calls, 0, NULL) && allow_threads(filter) &&
           allow_each(filter, &pair, 1);
}

static bool allow_socket(scmp_filter_ctx filter, const char *names, int family, int type) {
    const struct scmp_arg_cmp tests[] = {
        test_of((condition_t){NULL, 0, IS(family)}),
        test_of((condition_t){NULL, 1, ~(uint32_t)(SOCK_CLOEXEC | SOCK_NONBLOCK), (uint32_t)type})};
    return allow(filter, names, TB_COUNT(tests), tests);
}

static bool allow_calling(scmp_filter_ctx filter) {
    const condition_t conditions[] = {
        {"open ", 1, LACKS(O_ACCMODE | O_CREAT | O_TRUNC)},
        {"openat ", 2, LACKS(O_ACCMODE | O_CREAT | O_TRUNC)},
        {"ioctl ", 1, IS(FIONBIO)},
        {"prlimit64 ", 2, UINT64_MAX, 0}, /* Only to read a limit. */
        /* musl's resolver binds its socket. The control socket asks its callers for a longer name
         * than these sizes allow: see TB_CONTROL_CALLER_NAME_MIN. */
        {"bind ", 2, IS(sizeof(struct sockaddr_in))},
        {"bind ", 2, IS(sizeof(struct sockaddr_in6))},
    };
    return allow(filter, calling_calls, 0, NULL) && allow_threads(filter) &&
           allow_each(filter, conditions, TB_COUNT(conditions)) &&
           allow_socket(filter, "socketpair ", AF_UNIX, SOCK_STREAM) &&
           allow_socket(filter, "socket ", AF_INET, SOCK_STREAM) &&
           allow_socket(filter, "socket ", AF_INET, SOCK_DGRAM) &&
           allow_socket(filter, "socket ", AF_INET6, SOCK_STREAM) &&
           allow_socket(filter, "socket ", AF_INET6, SOCK_DGRAM);
}

static bool allow_calling_locally(scmp_filter_ctx filter) {
    return allow_calling(filter) && allow_socket(filter, "socket ", AF_UNIX, SOCK_STREAM);
}

static bool allow_files(scmp_filter_ctx filter) {
    return allow(filter, file_calls, 0, NULL);
}

/* The threads that sync inherit the filter, and Landlock's rules. */
static bool allow_files_and_threads(scmp_filter_ctx filter) {
    const condition_t thread = {"clone ", 0, CLONE_THREAD, CLONE_THREAD};
    return allow_files(filter) && allow(filter, "rseq set_robust_list ", 0, NULL) &&
           allow_each(filter, &thread, 1);
}

static bool allow_reading(scmp_filter_ctx filter) {
    return allow_files(filter) && allow(filter, reading_calls, 0, NULL);
}

/* TSYNC puts the filter on every thread of the process, not only on this one. */
static bool filter_calls(bool (*allow_own)(scmp_filter_ctx filter), const char *further_calls,
                         tb_err_t *err) {
    if (!has_seccomp())
        return true;
    scmp_filter_ctx filter = seccomp_init(SCMP_ACT_ERRNO(ENOSYS));
    const bool ok =
        (filter && (errno = -seccomp_attr_set(filter, SCMP_FLTATR_CTL_TSYNC, 1)) == 0 &&
         allow(filter, common_calls, 0, NULL) && allow_in_part(filter) && allow_own(filter) &&
         allow(filter, further_calls, 0, NULL) && (errno = -seccomp_load(filter)) == 0) ||
        tb_fail_errno(err, "cannot load a seccomp filter");
    seccomp_release(filter);
    return ok;
}

/* ---- Files ---- */

static bool keep_to(const char *const *dirs, const char *const *readable, tb_err_t *err) {
    if (!tb_landlock_is_available())
        return true;
    const int rules = tb_landlock_new();
    bool ok = rules >= 0;
    for (const char *const *dir = dirs; ok && *dir; dir++)
        ok = tb_landlock_grant_dir(rules, *dir, TB_GRANT_KEEPING);
    for (const char *const *dir = readable; ok && *dir; dir++)
        ok = tb_landlock_grant_dir(rules, *dir, TB_GRANT_READING);
#ifdef TB_SANITIZE
    ok = ok && tb_landlock_grant_dir(rules, "/", TB_GRANT_READING);
#endif
    ok = (ok && tb_landlock_enter(rules)) ||
         tb_fail_errno(err, "cannot have Landlock keep this process to %s", dirs[0]);
    tb_close(rules);
    return ok;
}

/* ---- Entering ---- */

void tb_sandbox_warn(void) {
    if (!has_seccomp())
        tb_log(TB_WARN, "seccomp filters are not available, so the workers and Jobs can "
                        "make any system call; use a kernel that has them");
    if (!tb_landlock_is_available())
        tb_log(TB_WARN, "Landlock is not available, so the log worker is not kept to history.dir, "
                        "nor a Job to its credential directory; use Linux 5.13 or later, with "
                        "Landlock enabled");
}

static bool prepare(tb_err_t *err) {
    return prctl(PR_SET_NO_NEW_PRIVS, 1L, 0L, 0L, 0L) == 0 ||
           tb_fail_errno(err, "cannot give up new privileges");
}

bool tb_sandbox_enter(tb_err_t *err) {
    return prepare(err) && filter_calls(allow_serving, "", err);
}

bool tb_sandbox_enter_with_files(const char *const *dirs, tb_err_t *err) {
    return prepare(err) && keep_to(dirs, (const char *[]){NULL}, err) &&
           filter_calls(allow_files_and_threads, "", err);
}

bool tb_sandbox_enter_as_reader(const char *const *dirs, const char *const *readable,
                                tb_err_t *err) {
    return prepare(err) && keep_to(dirs, readable, err) &&
           filter_calls(allow_reading, console_calls, err);
}

/* The mark is a limit of 0 on something that we never use. Another process can read it, and the
 * filter keeps this one from raising it. */
static bool mark_as_confined(tb_err_t *err) {
    return setrlimit(RLIMIT_MSGQUEUE, &(struct rlimit){0, 0}) == 0 ||
           tb_fail_errno(err, "cannot lower the limit on message queues");
}

bool tb_sandbox_enter_as_caller(bool needs_unix_sockets, bool accepts_connections, tb_err_t *err) {
    return prepare(err) && (!needs_unix_sockets || mark_as_confined(err)) &&
           filter_calls(needs_unix_sockets ? allow_calling_locally : allow_calling,
                        accepts_connections ? console_calls : "", err);
}

bool tb_sandbox_may_hold_peer(int fd) {
    struct ucred peer;
    struct rlimit limit;
    if (getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &peer, &(socklen_t){sizeof peer}) != 0 ||
        peer.pid == 0)
        return true;
    if (prlimit(peer.pid, RLIMIT_MSGQUEUE, NULL, &limit) == 0)
        return limit.rlim_max == 0;
    /* Only root may read root's limits. Root with unix sockets can command the whole machine. */
    return errno != EPERM || peer.uid != 0 || geteuid() == 0;
}
