#include "process/control.h"

#include "core/file.h"
#include "core/list.h"
#include "core/socket.h"
#include "process/sandbox.h"

#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#define CONNECTIONS_MAX 64
#define ACCEPT_PAUSE (TB_SECOND / 4)
#define LISTEN_AFTER_SIGNAL TB_SECOND

tb_control_path_t tb_control_path(const char *pid_file) {
    tb_control_path_t path;
    snprintf(path.text, sizeof path.text, "%s.ctl", pid_file);
    return path;
}

typedef struct {
    tb_link_t link;
    tb_ipc_t *ipc;
    bool may_command, has_sent_command, is_waiting;
    tb_ipc_type_t
        awaited_event; /* The event that the connection waits for, or TB_IPC_RESULT for none. */
    tb_callback_t *ended;
    void *ended_ctx;
} connection_t;

static struct {
    tb_control_path_t path;
    struct event *listener;
    tb_timer_t *resume_timer, *close_timer;
    const tb_ipc_route_t *commands;
    tb_ipc_route_t routes[TB_IPC_COUNT];
    tb_list_t connections;
    size_t connection_count;
} control;

static void close_connection(void *ctx, const char *broken_rule) {
    (void)broken_rule;
    connection_t *connection = ctx;
    if (connection->ended)
        connection->ended(connection->ended_ctx);
    tb_list_remove(&connection->link);
    control.connection_count--;
    tb_ipc_close(connection->ipc);
    free(connection);
}

static void on_command(void *ctx, const tb_ipc_msg_t *msg) {
    connection_t *connection = ctx;
    if (connection->has_sent_command) {
        tb_close(msg->has_fd ? msg->fd : -1);
        close_connection(connection, NULL);
        return;
    }
    connection->has_sent_command = connection->is_waiting = true;
    if (connection->may_command) {
        control.commands[msg->type].handle(connection, msg);
        return;
    }
    tb_close(msg->has_fd ? msg->fd : -1);
    tb_control_reply(
        connection, false,
        TB_STR("the master takes no command from a Job, and cannot tell this caller from one; "
               "use the binary that the master runs"));
}

/* Closes one connection, so that stuck clients cannot lock the operator out. It picks the oldest
 * that is not waiting for a result, or else the oldest of all. */
static void make_room(void) {
    TB_LIST_EACH (link, &control.connections) {
        connection_t *connection = TB_OWNER(link, connection_t, link);
        if (!connection->is_waiting) {
            close_connection(connection, NULL);
            return;
        }
    }
    connection_t *oldest = TB_OWNER(tb_list_first(&control.connections), connection_t, link);
    tb_control_reply(oldest, false,
                     TB_STR("too many commands are waiting, so this one gave way and its outcome "
                            "is not known; see the master's log"));
    close_connection(oldest, NULL);
}

static void resume_accepting(void *unused) {
    (void)unused;
    event_add(control.listener, NULL);
}

static void on_connection(int listener, short what, void *unused) {
    (void)what, (void)unused;
    struct sockaddr_un caller;
    socklen_t caller_len = sizeof caller;
    const int fd = accept4(listener, (struct sockaddr *)&caller, &caller_len, SOCK_CLOEXEC);
    if (fd < 0) {
        /* If descriptors have run out, trying again at once would be a busy loop. */
        event_del(control.listener);
        tb_timer_set(control.resume_timer, ACCEPT_PAUSE);
        return;
    }
    if (control.connection_count == CONNECTIONS_MAX)
        make_room();
    connection_t *connection = tb_alloc(sizeof *connection);
    connection->may_command =
        caller_len >= TB_CONTROL_CALLER_NAME_MIN || !tb_sandbox_may_hold_peer(fd);
    connection->ipc = tb_ipc_open(fd, control.routes, close_connection, connection);
    tb_list_append(&control.connections, &connection->link);
    control.connection_count++;
}

static bool start_listening(tb_err_t *err) {
    const int fd = tb_socket_listen_unix(control.path.text);
    if (fd < 0)
        return tb_fail_errno(err, "cannot make the control socket %s", control.path.text);
    control.listener = tb_loop_event(fd, EV_READ | EV_PERSIST, on_connection, NULL);
    resume_accepting(NULL);
    return true;
}

static void stop_listening(void *unused) {
    (void)unused;
    if (!control.listener)
        return;
    const int fd = event_get_fd(control.listener);
    unlink(control.path.text);
    event_free(control.listener);
    control.listener = NULL;
    tb_timer_clear(control.resume_timer);
    tb_close(fd);
}

static void on_open_signal(void *unused) {
    (void)unused;
    tb_err_t err;
    if (!control.listener && !start_listening(&err))
        tb_log(TB_ERROR, "%s", err.text);
    tb_timer_set(control.close_timer, LISTEN_AFTER_SIGNAL);
}

bool tb_control_open(const char *pid_file, const tb_ipc_route_t *routes, bool always_listens,
                     tb_err_t *err) {
    control.path = tb_control_path(pid_file);
    control.commands = routes;
    for (size_t type = 0; type < TB_IPC_COUNT; type++) {
        control.routes[type] = routes[type];
        control.routes[type].handle = routes[type].handle ? on_command : NULL;
    }
    tb_list_init(&control.connections);
    control.resume_timer = tb_timer_new(resume_accepting, NULL);
    if (always_listens)
        return start_listening(err);
    control.close_timer = tb_timer_new(stop_listening, NULL);
    tb_loop_on_signal(TB_CONTROL_OPEN_SIGNAL, on_open_signal, NULL);
    return true;
}

void tb_control_reply(void *connection, bool ok, tb_str_t text) {
    connection_t *self = connection;
    self->is_waiting = false;
    tb_ipc_send(self->ipc, &(tb_ipc_msg_t){TB_IPC_RESULT, .id = !ok, .body = text});
}

void tb_control_watch(void *connection, tb_callback_t *callback, void *ctx) {
    connection_t *self = connection;
    self->ended = callback;
    self->ended_ctx = ctx;
}

void tb_control_wait_for(void *connection, tb_ipc_type_t type) {
    ((connection_t *)connection)->awaited_event = type;
}

void tb_control_notify(tb_ipc_type_t type) {
    TB_LIST_EACH (link, &control.connections) {
        connection_t *connection = TB_OWNER(link, connection_t, link);
        if (connection->is_waiting && connection->awaited_event == type)
            tb_control_reply(connection, true, TB_STR(""));
    }
}

void tb_control_close(void) {
    stop_listening(NULL);
}
