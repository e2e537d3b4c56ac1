/* The client side of the control socket, for commands such as `tightbeam -s reload`. */
#include "core/socket.h"
#include "process/control.h"
#include "process/lock.h"

#include <errno.h>
#include <unistd.h>

#define SIGNALS_MAX 500
#define SIGNAL_PAUSE_US 10000

typedef struct {
    bool ended, ok;
    tb_buf_t *answer;
    tb_err_t *err;
} outcome_t;

/* Only the first call has an effect. */
static void finish(outcome_t *outcome, bool ok, tb_str_t text) {
    if (outcome->ended)
        return;
    outcome->ended = true;
    outcome->ok = ok;
    if (!ok)
        tb_err_set(outcome->err, "%.*s", TB_FMT(text));
    else if (outcome->answer)
        tb_buf_add(outcome->answer, text);
    tb_loop_stop();
}

static void on_result(void *outcome, const tb_ipc_msg_t *msg) {
    finish(outcome, msg->id == 0, msg->body);
}

static void on_no_result(void *outcome, const char *broken_rule) {
    (void)broken_rule;
    finish(outcome, false, TB_STR("the master ended without an answer; see its log"));
}

static void on_timeout(void *outcome) {
    finish(outcome, false, TB_STR("the master did not answer in time; see its log"));
}

static int connect_to_master(const char *pid_file, const tb_control_path_t *path) {
    for (int signals_sent = 0;; signals_sent++) {
        const int fd = tb_socket_connect_unix_named(path->text), cause = errno;
        const pid_t pid =
            fd < 0 && cause != EACCES && signals_sent < SIGNALS_MAX ? tb_lock_holder(pid_file) : 0;
        if (pid == 0 || kill(pid, TB_CONTROL_OPEN_SIGNAL) != 0) {
            errno = cause;
            return fd;
        }
        usleep(SIGNAL_PAUSE_US);
    }
}

bool tb_control_send_command(const char *pid_file, const tb_ipc_msg_t *command, tb_ms_t limit,
                             tb_buf_t *answer, tb_err_t *err) {
    static const tb_ipc_route_t routes[TB_IPC_COUNT] = {
        [TB_IPC_RESULT] = {on_result, .max_len = 2 * TB_STATUS_LINE_MAX},
    };
    const tb_control_path_t path = tb_control_path(pid_file);
    const int fd = connect_to_master(pid_file, &path);
    if (fd < 0) {
        tb_err_set_errno(err, "cannot reach a master at %s", path.text);
        return tb_fail(err,
                       "%s; check that one is running as this user, and that pid_file has not "
                       "changed, which needs a restart",
                       err->text);
    }
    outcome_t outcome = {.answer = answer, .err = err};
    tb_ipc_t *ipc = tb_ipc_open(fd, routes, on_no_result, &outcome);
    tb_timer_t *timer = tb_timer_new(on_timeout, &outcome);
    tb_timer_set(timer, limit);
    tb_ipc_send(ipc, command);
    tb_loop_run();
    tb_timer_free(timer);
    tb_ipc_close(ipc);
    return outcome.ok;
}
