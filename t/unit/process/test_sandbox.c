/* Each deed is tried in a child process, on the test's own files and sockets: with no sandbox,
 * where it must work, and then in each sandbox. */
#include "core/file.h"
#include "core/socket.h"
#include "process/sandbox.h"
#include "support/unit.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/landlock.h>
#include <netinet/in.h>
#include <pthread.h>
#include <seccomp.h>
#include <signal.h>
#include <stdio.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/ptrace.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#ifdef TB_SANITIZE
#define LEAK_CHECK (SERVER | LOG) /* What it needs is allowed. */
#else
#define LEAK_CHECK 0
#endif

enum { FREE = 1, SERVER = 2, LOG = 4 };
enum { WORKED, REFUSED, NOT_ENTERED };

static int pair[2], unconnected;
static struct sockaddr_in listening;

static bool forks(void) {
    const pid_t pid = fork();
    if (pid == 0)
        _exit(0);
    return pid > 0;
}

/* Only a call that the filter lets through finds out that the file is missing. */
static bool executes(void) {
    return execve("missing", (char *[]){"missing", NULL}, environ) != 0 && errno == ENOENT;
}

static bool traces(void) {
    return ptrace(PTRACE_CONT, getpid(), NULL, NULL) != 0 && errno == ESRCH;
}

static void *do_nothing(void *unused) {
    return unused;
}

static bool starts_a_thread(void) {
    pthread_t thread;
    return pthread_create(&thread, NULL, do_nothing, NULL) == 0 && pthread_join(thread, NULL) == 0;
}

static pid_t parent;

#define DEED(name, works)                                                                          \
    static bool name(void) {                                                                       \
        return (works);                                                                            \
    }

#define ADDRESS (struct sockaddr *)&listening, sizeof listening

DEED(makes_a_socket, socket(AF_INET, SOCK_STREAM, 0) >= 0)
DEED(makes_a_stream_pair,
     socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0, pair) == 0)
DEED(makes_a_datagram_pair,
     socketpair(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0, pair) == 0)
DEED(connects, connect(unconnected, ADDRESS) == 0)
DEED(connects_by_sending,
     sendto(unconnected, "x", 1, MSG_FASTOPEN, ADDRESS) == 1 || errno != ENOSYS)
DEED(signals_another, kill(parent, 0) == 0)
DEED(signals_a_thread, syscall(SYS_tgkill, parent, parent, 0) == 0)
DEED(signals_by_a_socket, fcntl(pair[0], F_SETOWN, parent) == 0)
DEED(asks_for_signals, fcntl(unconnected, F_SETFL, O_ASYNC) == 0)
DEED(maps_code, mmap(NULL, 1, PROT_EXEC, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) != MAP_FAILED)
DEED(changes_a_mode, chmod("key", 0644) == 0)
DEED(makes_a_symlink, symlink("../key", "history/link") == 0)
DEED(reads_a_key, open("key", O_RDONLY) >= 0)
DEED(writes_outside, open("key", O_WRONLY) >= 0)
DEED(creates_outside, open("new", O_RDONLY | O_CREAT, 0600) >= 0)
DEED(removes_outside, unlink("key") == 0)
DEED(moves_a_key_in, rename("key", "history/key") == 0)
DEED(links_a_key_in, link("key", "history/key") == 0)
DEED(keeps_a_history, tb_dir_make("history/sub", &(tb_err_t){0}) &&
                          tb_file_replace("history/sub/log", TB_STR("line")) &&
                          truncate("history/sub/log", 1) == 0 && unlink("history/sub/log") == 0)
DEED(signals_itself, raise(SIGURG) == 0)
DEED(talks, send(pair[0], "x", 1, 0) == 1 && fcntl(pair[0], F_SETFL, O_NONBLOCK) == 0)

typedef struct {
    const char *name;
    bool (*works)(void);
    int allowed;
} deed_t;

#define ROW(name, allowed)                                                                         \
    { #name, name, FREE | (allowed) }

static bool enter(int sandbox) {
    tb_err_t err;
    return sandbox == SERVER ? tb_sandbox_enter(&err)
           : sandbox == LOG
               ? tb_sandbox_enter_with_files((const char *[]){"history", "absent", NULL}, &err)
               : true;
}

static int outcome_of(pid_t pid) {
    int status;
    assert_int_equal(waitpid(pid, &status, 0), pid);
    assert_true(WIFEXITED(status));
    return WEXITSTATUS(status);
}

static void try_in(const tb_test_t *test, const deed_t *deed, int sandbox) {
    const char *dir =
        tb_test_path(test, tb_pool_printf(test->pool, "%s%d", deed->name, sandbox).ptr);
    assert_int_equal(mkdir(dir, 0700), 0);
    parent = getpid();
    const pid_t pid = fork();
    if (pid == 0) {
        unconnected = socket(AF_INET, SOCK_STREAM, 0);
        const bool is_set = chdir(dir) == 0 && mkdir("history", 0700) == 0 &&
                            tb_file_write("key", O_CREAT, TB_STR("key"), false) &&
                            tb_socket_pair(pair) && enter(sandbox);
        _exit(!is_set ? NOT_ENTERED : deed->works() ? WORKED : REFUSED);
    }
    const int outcome = outcome_of(pid);
    if (outcome != (deed->allowed & sandbox ? WORKED : REFUSED))
        fail_msg("%s has outcome %d in sandbox %d", deed->name, outcome, sandbox);
}

static void try_all(const tb_test_t *test, const deed_t *deeds, size_t count) {
    for (size_t i = 0; i < count; i++)
        for (int sandbox = FREE; sandbox <= LOG; sandbox *= 2)
            try_in(test, &deeds[i], sandbox);
}

static void test_neither_worker_reaches_another_process_or_address(void **state) {
    static const deed_t deeds[] = {
        ROW(forks, 0),
        ROW(executes, 0),
        ROW(traces, LEAK_CHECK),
        ROW(makes_a_socket, 0),
        ROW(makes_a_datagram_pair, 0),
        ROW(makes_a_stream_pair, SERVER),
        ROW(starts_a_thread, SERVER | LOG),
        ROW(connects, 0),
        ROW(connects_by_sending, 0),
        ROW(signals_another, 0),
        ROW(signals_a_thread, 0),
        ROW(signals_by_a_socket, 0),
        ROW(asks_for_signals, 0),
        ROW(maps_code, 0),
        ROW(changes_a_mode, 0),
        ROW(makes_a_symlink, 0),
        ROW(signals_itself, SERVER | LOG),
        ROW(talks, SERVER | LOG),
        ROW(keeps_a_history, LOG),
    };
    const int listener = socket(AF_INET, SOCK_STREAM, 0);
    listening = (struct sockaddr_in){AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
    assert_int_equal(bind(listener, ADDRESS), 0);
    assert_int_equal(listen(listener, 8), 0);
    assert_int_equal(
        getsockname(listener, (struct sockaddr *)&listening, &(socklen_t){sizeof listening}), 0);
    try_all(*state, deeds, TB_COUNT(deeds));
    close(listener);
}

static void test_neither_worker_touches_a_file_outside_the_history(void **state) {
    static const deed_t deeds[] = {
        ROW(reads_a_key, LEAK_CHECK), ROW(writes_outside, 0), ROW(creates_outside, 0),
        ROW(removes_outside, 0),      ROW(moves_a_key_in, 0), ROW(links_a_key_in, 0),
    };
    if (syscall(SYS_landlock_create_ruleset, NULL, 0L, (long)LANDLOCK_CREATE_RULESET_VERSION) < 1)
        skip(); /* This kernel has no Landlock. */
    try_all(*state, deeds, TB_COUNT(deeds));
}

static void test_a_kernel_with_neither_mechanism_gets_warnings(void **state) {
    const tb_test_t *test = *state;
    const char *path = tb_test_write(test, "stderr", TB_STR(""));
    const pid_t pid = fork();
    if (pid == 0) {
        scmp_filter_ctx old = seccomp_init(SCMP_ACT_ALLOW);
        seccomp_rule_add(old, SCMP_ACT_ERRNO(ENOSYS), SCMP_SYS(landlock_create_ruleset), 0);
        seccomp_rule_add(old, SCMP_ACT_ERRNO(EINVAL), SCMP_SYS(prctl), 1,
                         SCMP_A0(SCMP_CMP_EQ, PR_SET_SECCOMP, 0));
        if (seccomp_load(old) != 0 || dup2(open(path, O_WRONLY), STDERR_FILENO) < 0)
            _exit(NOT_ENTERED);
        tb_sandbox_warn();
        _exit(enter(SERVER) && enter(LOG) && open(path, O_WRONLY) >= 0 ? WORKED : REFUSED);
    }
    assert_int_equal(outcome_of(pid), WORKED);
    assert_has(tb_test_read(test, "stderr"), "seccomp filters are not available");
    assert_has(tb_test_read(test, "stderr"), "Landlock is not available");
}

int main(void) {
    const struct CMUnitTest tests[] = {
        TB_TEST(test_neither_worker_reaches_another_process_or_address),
        TB_TEST(test_neither_worker_touches_a_file_outside_the_history),
        TB_TEST(test_a_kernel_with_neither_mechanism_gets_warnings),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
