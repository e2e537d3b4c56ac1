#include "core/control.h"

#include "core/file.h"
#include "core/list.h"
#include "core/loop.h"
#include "core/socket.h"

#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>

#define CONNECTIONS_MAX 64

typedef struct {
    char text[TB_PATH_SIZE + sizeof ".ctl"];
} socket_path_t;

static socket_path_t socket_path(const char *pid_file) {
    socket_path_t path;
    snprintf(path.text, sizeof path.text, "%s.ctl", pid_file);
    return path;
}

/* ---- In the master ---- */

typedef struct {
    tb_link_t link;
    tb_ipc_t *ipc;
    tb_msg_type_t awaited; /* RESULT until it has asked for something. */
} connection_t;

static struct {
    socket_path_t path;
    struct event *listener;
    const tb_ipc_route_t *routes;
    tb_list_t connections;
    size_t connection_count;
} control;

static void hang_up(void *ctx, const char *fault) {
    (void)fault;
    connection_t *connection = ctx;
    tb_list_remove(&connection->link);
    control.connection_count--;
    tb_ipc_close(connection->ipc);
    free(connection);
}

static void on_connection(int listener, short what, void *unused) {
    (void)what, (void)unused;
    const int fd = accept4(listener, NULL, NULL, SOCK_CLOEXEC);
    if (fd < 0)
        return;
    /* The oldest gives way, so that stuck clients cannot shut the operator out. */
    if (control.connection_count == CONNECTIONS_MAX)
        hang_up(TB_OWNER(tb_list_first(&control.connections), connection_t, link), NULL);
    connection_t *connection = tb_alloc(sizeof *connection);
    connection->ipc = tb_ipc_open(fd, control.routes, hang_up, connection);
    tb_list_append(&control.connections, &connection->link);
    control.connection_count++;
}

bool tb_control_open(const char *pid_file, const tb_ipc_route_t *routes, tb_err_t *err) {
    control.path = socket_path(pid_file);
    control.routes = routes;
    tb_list_init(&control.connections);
    const int fd = tb_socket_listen(control.path.text);
    if (fd < 0)
        return tb_fail_errno(err, "cannot make the control socket %s", control.path.text);
    control.listener = tb_loop_event(fd, EV_READ | EV_PERSIST, on_connection, NULL);
    event_add(control.listener, NULL);
    return true;
}

void tb_control_hold(void *connection, tb_msg_type_t type) {
    ((connection_t *)connection)->awaited = type;
}

void tb_control_answer(tb_msg_type_t type, const char *failure) {
    TB_LIST_EACH (link, &control.connections) {
        connection_t *connection = TB_OWNER(link, connection_t, link);
        if (connection->awaited != type)
            continue;
        connection->awaited = TB_MSG_RESULT;
        tb_ipc_send(connection->ipc,
                    &(tb_ipc_msg_t){TB_MSG_RESULT, .id = failure != NULL, .body = tb_str(failure)});
    }
}

void tb_control_close(void) {
    const int fd = event_get_fd(control.listener);
    event_free(control.listener);
    tb_close(fd);
    unlink(control.path.text);
}

/* ---- In a command ---- */

typedef struct {
    bool ok;
    tb_err_t *err;
} outcome_t;

static void on_result(void *ctx, const tb_ipc_msg_t *msg) {
    outcome_t *outcome = ctx;
    outcome->ok = msg->id == 0;
    tb_err_set(outcome->err, "%.*s", TB_FMT(msg->body));
    tb_loop_stop();
}

static void on_no_result(void *ctx, const char *fault) {
    (void)fault;
    const outcome_t *outcome = ctx;
    tb_err_set(outcome->err, "the master ended without an answer; see its log");
    tb_loop_stop();
}

static void on_timeout(void *ctx) {
    const outcome_t *outcome = ctx;
    tb_err_set(outcome->err, "the master did not answer in time; see its log");
    tb_loop_stop();
}

bool tb_control_ask(const char *pid_file, tb_msg_type_t type, tb_ms_t limit, tb_err_t *err) {
    static const tb_ipc_route_t routes[TB_MSG_COUNT] = {
        [TB_MSG_RESULT] = {on_result, .max_len = sizeof(tb_err_t)},
    };
    const socket_path_t path = socket_path(pid_file);
    const int fd = tb_socket_connect(path.text);
    if (fd < 0) {
        tb_err_set_errno(err, "cannot reach a master at %s", path.text);
        return tb_fail(err,
                       "%s; check that one is running as this user, and that pid_file has not "
                       "changed, which needs a restart",
                       err->text);
    }
    outcome_t outcome = {.err = err};
    tb_ipc_t *ipc = tb_ipc_open(fd, routes, on_no_result, &outcome);
    tb_timer_t *timer = tb_timer_new(on_timeout, &outcome);
    tb_timer_set(timer, limit);
    tb_ipc_send(ipc, &(tb_ipc_msg_t){.type = type});
    tb_loop_run();
    tb_timer_free(timer);
    tb_ipc_close(ipc);
    return outcome.ok;
}
