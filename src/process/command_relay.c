#include "process/command_relay.h"

#include "core/list.h"
#include "process/control.h"
#include "process/supervisor.h"

#include <stdlib.h>

/* A command that waits for its answer. A control connection has at most one. */
typedef struct {
    tb_link_t link;
    uint64_t id;
    tb_worker_id_t worker;
    void *connection;
    bool is_watched; /* `connection` is a control connection. */
    tb_command_relay_done_t *done;
    tb_ms_t limit;
    tb_timer_t *deadline;
} request_t;

static tb_list_t requests = {{&requests.ends, &requests.ends}};
static uint64_t last_id;

static void free_request(request_t *request) {
    if (request->is_watched)
        tb_control_watch(request->connection, NULL, NULL);
    tb_list_remove(&request->link);
    tb_timer_free(request->deadline);
    free(request);
}

static void finish_request(request_t *request, tb_command_relay_end_t end, tb_str_t text) {
    request->done(request->connection, end, text);
    free_request(request);
}

static void cancel(const request_t *request) {
    if (request->worker == TB_WORKER_SERVER)
        tb_supervisor_send(TB_WORKER_SERVER, &(tb_ipc_msg_t){TB_IPC_CANCEL, .id = request->id});
}

static void on_hang_up(void *request) {
    cancel(request);
    free_request(request);
}

static void on_deadline(void *ctx) {
    request_t *request = ctx;
    tb_err_t cause;
    tb_err_set(&cause, "the %s worker did not answer within %g s", tb_worker_names[request->worker],
               TB_SECONDS(request->limit));
    cancel(request);
    finish_request(request, TB_COMMAND_UNANSWERED, tb_str(cause.text));
}

/* Returns NULL if the command has already ended. */
static request_t *start_request(void *connection, const tb_ipc_msg_t *command, tb_ms_t limit,
                                tb_command_relay_done_t *done) {
    const tb_worker_id_t worker =
        command->type == TB_IPC_LOG_COMMAND ? TB_WORKER_LOG : TB_WORKER_SERVER;
    if (!tb_supervisor_send(
            worker, &(tb_ipc_msg_t){command->type, .id = ++last_id, .body = command->body})) {
        tb_err_t cause;
        tb_err_set(&cause, "the %s worker is down", tb_worker_names[worker]);
        done(connection, TB_COMMAND_REFUSED, tb_str(cause.text));
        return NULL;
    }
    request_t *request = tb_alloc(sizeof *request);
    *request = (request_t){.id = last_id,
                           .worker = worker,
                           .connection = connection,
                           .done = done,
                           .limit = limit,
                           .deadline = tb_timer_new(on_deadline, request)};
    tb_timer_set(request->deadline, limit);
    tb_list_append(&requests, &request->link);
    return request;
}

void tb_command_relay_send(void *connection, const tb_ipc_msg_t *command, tb_ms_t limit,
                           tb_command_relay_done_t *done) {
    request_t *request = start_request(connection, command, limit, done);
    if (!request)
        return;
    request->is_watched = true;
    tb_control_watch(connection, on_hang_up, request);
}

void tb_command_relay_send_for_console(void *ctx, const tb_ipc_msg_t *command, tb_ms_t limit,
                                       tb_command_relay_done_t *done) {
    start_request(ctx, command, limit, done);
}

void tb_command_relay_on_answer(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    TB_LIST_EACH (link, &requests) {
        request_t *request = TB_OWNER(link, request_t, link);
        if (request->id == msg->id)
            finish_request(request, msg->type == TB_IPC_DONE ? TB_COMMAND_DONE : TB_COMMAND_REFUSED,
                           msg->body);
    }
}

void tb_command_relay_worker_lost(tb_worker_id_t worker) {
    tb_err_t cause;
    tb_err_set(&cause, "the %s worker ended before it answered", tb_worker_names[worker]);
    TB_LIST_EACH (link, &requests) {
        request_t *request = TB_OWNER(link, request_t, link);
        if (request->worker == worker)
            finish_request(request, TB_COMMAND_UNANSWERED, tb_str(cause.text));
    }
}
