#include "grpc/ipc_calls.h"

#include "core/list.h"
#include "core/loop.h"
#include "core/map.h"
#include "history/limits.h"
#include "process/ipc.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#define KEY_SIZE 17
#define DETAIL_MAX (8 * TB_KIB)

typedef struct call call_t;

/* An item of the link's map. */
typedef struct {
    char key[KEY_SIZE];
    call_t *call;
} entry_t;

struct call {
    tb_rpc_t rpc;
    tb_ipc_calls_t *link;
    uint64_t number;
    entry_t entry;       /* In the map until the call ends. */
    tb_link_t busy_link; /* While it has sent a message, and has not been told `writable`. */
    bool has_ended_output;
};

struct tb_ipc_calls {
    tb_ipc_t *ipc;                           /* NULL once the peer has gone. */
    const tb_ipc_calls_handlers_t *handlers; /* NULL for a client. */
    void *ctx;
    tb_map_t calls;
    uint64_t last_number;
    tb_list_t busy;
    tb_list_t ended; /* Calls that are freed at the end of the round, by their `busy_link`. */
    struct event *end_of_round;
};

/* ---- Calls ---- */

static void spell_key(char key[KEY_SIZE], uint64_t number) {
    snprintf(key, KEY_SIZE, "%" PRIx64, number);
}

/* NULL for a call that this side has ended while the peer's message was on its way. */
static call_t *find_call(const tb_ipc_calls_t *link, uint64_t number) {
    char key[KEY_SIZE];
    spell_key(key, number);
    const entry_t *entry = tb_map_get(&link->calls, key);
    return entry ? entry->call : NULL;
}

static bool is_open(const call_t *call) {
    return call->entry.call != NULL;
}

static void end_call(call_t *call) {
    tb_map_remove(&call->link->calls, &call->entry);
    call->entry.call = NULL;
    tb_list_remove(&call->busy_link);
    tb_list_append(&call->link->ended, &call->busy_link);
    event_active(call->link->end_of_round, 0, 0);
}

static void close_call(call_t *call, grpc_status_code status, tb_str_t detail) {
    end_call(call);
    tb_rpc_on_closed(&call->rpc, status, detail);
}

static void close_all_calls(tb_ipc_calls_t *link) {
    const grpc_status_code status =
        link->handlers ? GRPC_STATUS_CANCELLED : GRPC_STATUS_UNAVAILABLE;
    for (const entry_t *entry; (entry = tb_map_any(&link->calls));)
        close_call(entry->call, status, TB_STR("the connection was closed"));
}

static void free_ended_calls(tb_ipc_calls_t *link) {
    TB_LIST_EACH (each, &link->ended) {
        call_t *call = TB_OWNER(each, call_t, busy_link);
        tb_list_remove(each);
        tb_rpc_deinit(&call->rpc);
        free(call);
    }
}

/* ---- Sending ---- */

/* Returns room for the message's body, or NULL if the peer has gone. */
static char *add_message(const call_t *call, tb_ipc_type_t type, size_t len) {
    event_active(call->link->end_of_round, 0, 0);
    return call->link->ipc ? tb_ipc_batch_add(call->link->ipc, type, call->number, len) : NULL;
}

static void add_status(const call_t *call, grpc_status_code status, tb_str_t detail) {
    const size_t len = detail.len < DETAIL_MAX ? detail.len : DETAIL_MAX;
    char *body = add_message(call, TB_IPC_CALL_STATUS, 1 + len);
    if (!body)
        return;
    body[0] = (char)status;
    memcpy(body + 1, detail.ptr, len);
}

/* A call that is told `writable` often sends again, and that joins the same write. */
static void finish_round(int fd, short what, void *arg) {
    (void)fd, (void)what;
    tb_ipc_calls_t *link = arg;
    if (!link->ipc) {
        close_all_calls(link);
    } else {
        for (tb_link_t *each;
             !tb_ipc_is_backed_up(link->ipc) && (each = tb_list_first(&link->busy));) {
            tb_list_remove(each);
            tb_rpc_on_writable(&TB_OWNER(each, call_t, busy_link)->rpc);
        }
        tb_ipc_batch_send(link->ipc);
    }
    free_ended_calls(link);
}

static void on_caught_up(void *link) {
    event_active(((tb_ipc_calls_t *)link)->end_of_round, 0, 0);
}

static bool is_busy(const tb_rpc_t *rpc) {
    const call_t *call = (const call_t *)rpc;
    return is_open(call) && (call->busy_link.next || (rpc->is_paused && !call->link->handlers));
}

static void send_message(tb_rpc_t *rpc, const ProtobufCMessage *message) {
    call_t *call = (call_t *)rpc;
    if (!is_open(call) || call->has_ended_output)
        return;
    char *body =
        add_message(call, TB_IPC_CALL_MESSAGE, protobuf_c_message_get_packed_size(message));
    if (body)
        protobuf_c_message_pack(message, (uint8_t *)body);
    if (!is_busy(rpc))
        tb_list_append(&call->link->busy, &call->busy_link);
}

static void confirm(tb_rpc_t *rpc) {
    if (is_open((call_t *)rpc))
        add_message((call_t *)rpc, TB_IPC_CALL_CONFIRM, 0);
}

/* All calls share one socket, so the server cannot pause one by not reading it. */
static void apply_pause(tb_rpc_t *rpc) {
    const call_t *call = (call_t *)rpc;
    char *body = is_open(call) ? add_message(call, TB_IPC_CALL_PAUSE, 1) : NULL;
    if (body)
        body[0] = (char)rpc->is_paused;
}

static void end_output(tb_rpc_t *rpc, grpc_status_code status, tb_str_t detail) {
    call_t *call = (call_t *)rpc;
    if (!is_open(call) || call->has_ended_output)
        return;
    call->has_ended_output = true;
    if (call->link->handlers) {
        add_status(call, status, detail);
        end_call(call);
    } else {
        add_message(call, TB_IPC_CALL_HALF_CLOSE, 0);
    }
}

static void cancel(tb_rpc_t *rpc) {
    call_t *call = (call_t *)rpc;
    if (!is_open(call))
        return;
    add_status(call, GRPC_STATUS_CANCELLED, TB_STR(""));
    end_call(call);
}

static call_t *add_call(tb_ipc_calls_t *link, uint64_t number) {
    static const tb_rpc_transport_t transport = {.send = send_message,
                                                 .confirm = confirm,
                                                 .apply_pause = apply_pause,
                                                 .end_output = end_output,
                                                 .cancel = cancel,
                                                 .is_busy = is_busy};
    call_t *call = tb_alloc(sizeof *call);
    *call = (call_t){.link = link, .number = number, .entry.call = call};
    tb_rpc_init(&call->rpc, &transport);
    spell_key(call->entry.key, number);
    tb_map_add(&link->calls, &call->entry);
    link->last_number = number;
    return call;
}

/* A Job's only header is its turn's id. The body is the method's path, a newline, and that id. */
tb_rpc_t *tb_ipc_calls_start(tb_ipc_calls_t *link, const tb_call_options_t *options) {
    call_t *call = add_call(link, link->last_number + 1);
    const tb_str_t path = tb_str(options->method);
    const tb_str_t turn_id = tb_str(options->header_name ? options->header_value : "");
    char *body = add_message(call, TB_IPC_CALL_OPEN, path.len + 1 + turn_id.len);
    if (body) {
        memcpy(body, path.ptr, path.len);
        body[path.len] = '\n';
        memcpy(body + path.len + 1, turn_id.ptr, turn_id.len);
    }
    return &call->rpc;
}

/* ---- Receiving ---- */

static void on_open(void *ctx, const tb_ipc_msg_t *msg) {
    tb_ipc_calls_t *link = ctx;
    if (msg->id <= link->last_number)
        return;
    tb_incoming_t incoming = {.rpc = &add_call(link, msg->id)->rpc, .turn_id = msg->body};
    tb_str_next_line(&incoming.turn_id, &incoming.path);
    link->handlers->opened(link->ctx, &incoming);
}

static void on_message(void *link, const tb_ipc_msg_t *msg) {
    call_t *call = find_call(link, msg->id);
    tb_err_t err;
    if (!call)
        return;
    if (tb_rpc_takes(&call->rpc, msg->body.len, &err)) {
        tb_rpc_on_message(&call->rpc, msg->body);
    } else {
        add_status(call, GRPC_STATUS_RESOURCE_EXHAUSTED, tb_str(err.text));
        close_call(call, GRPC_STATUS_RESOURCE_EXHAUSTED, tb_str(err.text));
    }
}

static void on_confirm(void *link, const tb_ipc_msg_t *msg) {
    call_t *call = find_call(link, msg->id);
    if (call)
        tb_rpc_on_confirmed(&call->rpc);
}

static void on_pause(void *ctx, const tb_ipc_msg_t *msg) {
    tb_ipc_calls_t *link = ctx;
    call_t *call = find_call(link, msg->id);
    if (!call)
        return;
    call->rpc.is_paused = msg->body.ptr[0];
    tb_list_remove(&call->busy_link);
    if (call->rpc.is_paused)
        return;
    tb_list_append(&link->busy, &call->busy_link);
    event_active(link->end_of_round, 0, 0);
}

static void on_half_close(void *link, const tb_ipc_msg_t *msg) {
    call_t *call = find_call(link, msg->id);
    if (call)
        tb_rpc_on_input_ended(&call->rpc);
}

/* From a client, any status cancels the call. */
static void on_status(void *ctx, const tb_ipc_msg_t *msg) {
    tb_ipc_calls_t *link = ctx;
    call_t *call = find_call(link, msg->id);
    if (call)
        close_call(call,
                   link->handlers ? GRPC_STATUS_CANCELLED : (grpc_status_code)msg->body.ptr[0],
                   tb_str_skip(msg->body, 1));
}

/* ---- The link ---- */

static void on_peer_gone(void *ctx, const char *broken_rule) {
    tb_ipc_calls_t *link = ctx;
    if (broken_rule)
        tb_log(TB_WARN, "closing the link between a Job and the server: %s", broken_rule);
    tb_ipc_close(link->ipc);
    link->ipc = NULL;
    close_all_calls(link);
    if (link->handlers)
        link->handlers->ended(link->ctx);
}

static tb_ipc_calls_t *open_link(int fd, const tb_ipc_route_t *routes) {
    tb_ipc_calls_t *link = tb_alloc(sizeof *link);
    link->ipc = tb_ipc_open(fd, routes, on_peer_gone, link);
    tb_ipc_on_caught_up(link->ipc, on_caught_up);
    link->end_of_round = tb_loop_event(-1, 0, finish_round, link);
    tb_list_init(&link->busy);
    tb_list_init(&link->ended);
    return link;
}

tb_ipc_calls_t *tb_ipc_calls_serve(int fd, const tb_ipc_calls_handlers_t *handlers, void *ctx) {
    static const tb_ipc_route_t from_job[TB_IPC_COUNT] = {
        [TB_IPC_CALL_OPEN] = {on_open, .max_len = TB_SMALL_MESSAGE_MAX},
        [TB_IPC_CALL_MESSAGE] = {on_message, .max_len = TB_REQUEST_MAX},
        [TB_IPC_CALL_HALF_CLOSE] = {on_half_close},
        [TB_IPC_CALL_STATUS] = {on_status, 1, 1 + DETAIL_MAX},
    };
    tb_ipc_calls_t *link = open_link(fd, from_job);
    link->handlers = handlers;
    link->ctx = ctx;
    return link;
}

tb_ipc_calls_t *tb_ipc_calls_connect(int fd) {
    static const tb_ipc_route_t from_server[TB_IPC_COUNT] = {
        [TB_IPC_CALL_CONFIRM] = {on_confirm},
        [TB_IPC_CALL_PAUSE] = {on_pause, 1, 1},
        [TB_IPC_CALL_MESSAGE] = {on_message, .max_len = TB_ASSIGNMENT_MAX},
        [TB_IPC_CALL_STATUS] = {on_status, 1, 1 + DETAIL_MAX},
    };
    return open_link(fd, from_server);
}

void tb_ipc_calls_close(tb_ipc_calls_t *link) {
    if (link->ipc)
        tb_ipc_batch_send(link->ipc);
    tb_ipc_close(link->ipc);
    link->ipc = NULL;
    if (link->handlers)
        close_all_calls(link);
    for (const entry_t *entry; (entry = tb_map_any(&link->calls));)
        end_call(entry->call);
    free_ended_calls(link);
    event_free(link->end_of_round);
    free(link);
}

bool tb_ipc_calls_has_ended(const tb_ipc_calls_t *link) {
    return !link->ipc;
}
