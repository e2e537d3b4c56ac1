/* The real master, log worker and launcher, beside a server that breaks the rules. The master's
 * children are this program again, so its main picks their roles. */
#include "core/file.h"
#include "job/process.h"
#include "process/master.h"
#include "process/process.h"
#include "store/protocol.h"
#include "store/worker.h"
#include "support/unit.h"

#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

#define DEED_VARIABLE "TIGHTBEAM_TEST_DEED"
#define DEADLINE (20 * TB_SECOND)

const tb_launcher_t *const tb_launchers[] = {[TB_LAUNCHER_PROCESS] = &tb_process_launcher};

/* ---- In the server ---- */

static tb_ipc_t *links[TB_WORKER_COUNT];

static void want(tb_str_t refs) {
    tb_ipc_send(links[TB_WORKER_LAUNCHER], &(tb_ipc_msg_t){TB_IPC_WANTED, .body = refs});
}

static void add_job(tb_buf_t *refs, const char *model) {
    const tb_job_ref_t ref = tb_job_ref(TB_JOB_LLM, model, "", tb_random_id().hex);
    tb_buf_add(refs, TB_BYTES_OF(ref));
}

static void want_one(const char *model) {
    tb_buf_t refs = {0};
    add_job(&refs, model);
    want(tb_buf_str(&refs));
    tb_buf_free(&refs);
}

static void read_log(const char *name, uint64_t id) {
    tb_log_request_t request = {0};
    tb_str_copy(request.name, sizeof request.name, tb_str(name));
    tb_ipc_send(links[TB_WORKER_LOG],
                &(tb_ipc_msg_t){TB_IPC_READ, .id = id, .body = TB_BYTES_OF(request)});
}

static void misbehave(tb_str_t deed) {
    tb_job_ref_t ref = tb_job_ref(TB_JOB_LLM, "main", "", "id");
    if (tb_str_is(deed, "ready again")) {
        tb_worker_send_to_master(&(tb_ipc_msg_t){TB_IPC_READY, .id = 1});
    } else if (tb_str_is(deed, "ready early")) {
        tb_worker_send_to_master(&(tb_ipc_msg_t){TB_IPC_READY, .id = 2});
    } else if (tb_str_is(deed, "start a Job")) {
        tb_worker_send_to_master(&(tb_ipc_msg_t){TB_IPC_JOB_START, .body = TB_BYTES_OF(ref)});
    } else if (tb_str_is(deed, "send a descriptor")) {
        tb_worker_send_to_master(&(tb_ipc_msg_t){TB_IPC_DONE, .has_fd = true, .fd = STDIN_FILENO});
    } else if (tb_str_is(deed, "hang up")) {
        close(TB_MASTER_FD);
        pause();
    } else if (tb_str_is(deed, "path")) {
        read_log("../x", 1);
    } else if (tb_str_is(deed, "many logs")) {
        for (uint64_t id = 0; id <= TB_LOGS_KEPT_MAX + 1; id++)
            read_log(tb_random_id().hex, id);
    } else if (tb_str_is(deed, "many Jobs")) {
        tb_buf_t refs = {0};
        for (int i = 0; i <= TB_JOBS_EACH_MAX; i++)
            add_job(&refs, "main");
        add_job(&refs, "unknown");
        add_job(&refs, "last");
        want(tb_buf_str(&refs));
        tb_buf_free(&refs);
    } else if (tb_str_is(deed, "many lists")) {
        want(TB_STR(""));
        want_one("second");
        for (int i = 0; i < 200; i++)
            want_one("main");
        want_one("last");
    } else {
        ref.type = tb_str_is(deed, "type") ? 2 : ref.type;
        if (tb_str_is(deed, "quote"))
            ref.id[0] = '"';
        if (tb_str_is(deed, "escape"))
            ref.name[0] = '\033';
        if (tb_str_is(deed, "unended"))
            memset(ref.id, 'x', sizeof ref.id);
        want((tb_str_t){(const char *)&ref, sizeof ref - tb_str_is(deed, "short")});
    }
}

/* It waits until the master has settled, and the launcher knows its Jobs. */
static void on_news(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    static bool is_found, is_settled, is_done;
    is_found |= msg->type == TB_IPC_FOUND;
    if (msg->type == TB_IPC_WORKERS) {
        tb_worker_state_t workers[TB_WORKER_COUNT];
        memcpy(workers, msg->body.ptr, sizeof workers);
        is_settled = workers[TB_WORKER_SERVER].ready && workers[TB_WORKER_LOG].ready &&
                     workers[TB_WORKER_LAUNCHER].ready;
    }
    if (msg->type == TB_IPC_LOG_REPLY && msg->id == TB_LOGS_KEPT_MAX + 1)
        tb_log(TB_INFO, "the last read was answered");
    tb_close(msg->fd);
    if (is_found && is_settled && !is_done) {
        is_done = true;
        misbehave(tb_str(getenv(DEED_VARIABLE)));
    }
}

static void link_peer(tb_worker_id_t peer, int fd) {
    static const tb_ipc_route_t routes[TB_IPC_COUNT] = {
        [TB_IPC_FOUND] = {on_news, .max_len = TB_MIB},
        [TB_IPC_JOB_ENDED] = {on_news, .max_len = TB_MIB},
        [TB_IPC_LOG_REPLY] = {on_news, .max_len = TB_MIB},
    };
    tb_worker_link(&links[peer], fd, routes);
}

static bool start(const tb_conf_t *conf, tb_err_t *err) {
    (void)conf, (void)err;
    return true;
}

static const tb_worker_t rogue = {
    .name = "server",
    .start = start,
    .link = link_peer,
    .routes = {[TB_IPC_WORKERS] = {on_news, .max_len = TB_MIB},
               [TB_IPC_EXEC_TOKENS] = {on_news, .max_len = TB_MIB},
               [TB_IPC_JOB_SOCKET] = {on_news, .has_fd = true}},
};

/* ---- In the test ---- */

/* Returns the process log, which must come to hold `awaited`. */
static tb_str_t run_until(const tb_test_t *test, const char *deed, const char *awaited) {
    const char *path = tb_test_write(
        test, "tightbeam.conf",
        TB_STR("launcher = \"process\"; pid_file = \"pid\"; history = { dir = \"history\"; };"
               "grpc = { listen = \"unix:grpc\"; };"
               "models = ({ name = \"main\"; secret_dir = \"none\"; },"
               "          { name = \"second\"; secret_dir = \"none\"; },"
               "          { name = \"last\"; secret_dir = \"none\"; });"));
    int ends[2];
    assert_int_equal(pipe2(ends, O_CLOEXEC), 0);
    const pid_t master = fork();
    if (master == 0) {
        dup2(ends[1], STDERR_FILENO);
        setenv(DEED_VARIABLE, deed, true);
        tb_err_t err;
        tb_conf_t *conf = tb_conf_load(path, NULL, &err);
        if (!conf)
            tb_die("%s", err.text);
        _exit(tb_master_run(path, conf));
    }
    close(ends[1]);
    tb_buf_t log = {0};
    const tb_ms_t deadline = tb_clock_now() + DEADLINE;
    for (ssize_t got = 0; !tb_str_has(tb_buf_str(&log), awaited); log.len += (size_t)got)
        if (tb_clock_now() > deadline ||
            poll(&(struct pollfd){ends[0], .events = POLLIN}, 1, DEADLINE) != 1 ||
            (got = read(ends[0], tb_buf_reserve(&log, TB_KIB), TB_KIB)) <= 0)
            break;
    kill(master, SIGKILL);
    waitpid(master, NULL, 0);
    /* A child that was just forked may still hold this lock. */
    unlink(tb_test_write(test, "pid", TB_STR("")));
    close(ends[0]);
    const tb_str_t text = tb_pool_copy(test->pool, tb_buf_str(&log));
    tb_buf_free(&log);
    assert_has(text, awaited);
    return text;
}

static size_t count_in(tb_str_t log, const char *part) {
    size_t count = 0;
    for (tb_str_t line; tb_str_next_line(&log, &line);)
        count += tb_str_has(line, part);
    return count;
}

static void test_the_master_kills_a_server_that_breaks_a_rule(void **state) {
    run_until(*state, "ready again", "killing the server worker: it confirmed a configuration");
    run_until(*state, "ready early", "killing the server worker: it confirmed a configuration");
    run_until(*state, "start a Job", "killing the server worker: it sent a message that it may");
    run_until(*state, "send a descriptor", "killing the server worker: a message's descriptor");
    run_until(*state, "hang up", "was killed by signal 9");
}

static void test_the_log_worker_takes_no_path_for_a_name(void **state) {
    run_until(*state, "path", "log: the server named a conversation that cannot exist");
}

static void test_the_log_worker_answers_past_the_logs_that_it_keeps(void **state) {
    assert_int_equal(count_in(run_until(*state, "many logs", "last read was answered"), "error"),
                     0);
}

static void test_the_launcher_takes_no_malformed_job(void **state) {
    static const char *const flaws[] = {"type", "quote", "escape", "unended", "short"};
    for (size_t i = 0; i < TB_COUNT(flaws); i++)
        run_until(*state, flaws[i], "launcher: the server asked for a Job that cannot exist");
}

static void test_no_job_starts_for_an_unknown_model_or_past_the_limit(void **state) {
    const tb_str_t log = run_until(*state, "many Jobs", "started the Job of model \"last\"");
    assert_int_equal(count_in(log, "the Job of"), 1);
}

static void test_a_burst_of_lists_starts_the_first_job_at_once_and_few_others(void **state) {
    const tb_ms_t began = tb_clock_now();
    const tb_str_t log = run_until(*state, "many lists", "started the Job of model \"last\"");
    assert_int_equal(count_in(log, "started the Job of model \"second\""), 1);
    assert_in_range(count_in(log, "started the Job of model \"main\""), 0,
                    1 + (tb_clock_now() - began) / 20);
}

int main(int argc, char **argv) {
    (void)argc;
    const tb_str_t title = tb_str(argv[0]);
    if (tb_str_starts(title, TB_TITLE "llm job"))
        return pause();
    if (tb_str_starts(title, TB_TITLE))
        return tb_worker_run(tb_str_has(title, "server") ? &rogue
                             : tb_str_has(title, "log")  ? &tb_log_worker
                                                         : &tb_launcher_worker,
                             NULL);
    const struct CMUnitTest tests[] = {
        TB_TEST(test_the_master_kills_a_server_that_breaks_a_rule),
        TB_TEST(test_the_log_worker_takes_no_path_for_a_name),
        TB_TEST(test_the_log_worker_answers_past_the_logs_that_it_keeps),
        TB_TEST(test_the_launcher_takes_no_malformed_job),
        TB_TEST(test_no_job_starts_for_an_unknown_model_or_past_the_limit),
        TB_TEST(test_a_burst_of_lists_starts_the_first_job_at_once_and_few_others),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
