#include "grpc/connection.h"

#include "core/loop.h"
#include "grpc/call.h"
#include "grpc/socket.h"
#include "history/limits.h"

#include <grpc/grpc_posix.h>
#include <grpc/grpc_security.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

/* An agent whose machine has gone must not hold its conversation. */
#define KEEPALIVE (40 * TB_SECOND)
#define READ_SIZE_MAX (64 * TB_KIB)
/* No event tells that TCP has delivered everything. */
#define DELIVERY_POLL 10
#define STRANGER_POLL TB_SECOND
#define GOAWAY_WAIT 250
/* In this time the library has written its SETTINGS, which must be a connection's first frame. */
#define PREFACE_WAIT TB_SECOND
/* For a client to act on GOAWAY, or to finish its TLS handshake. */
#define MOVE_WAIT (5 * TB_SECOND)
#define LIBRARY_WAIT (5 * TB_SECOND)

/* It is freed when its socket has closed, its calls are gone and the library has finished with it.
 */
struct tb_connection {
    tb_link_t link;
    const tb_connection_handlers_t *handlers;
    void *ctx;
    char peer[24];
    tb_connection_share_t share;
    bool has_client_certificate;
    tb_grpc_socket_t *socket; /* NULL once it has closed. */
    tb_ms_t keepalive;
    bool is_for_jobs;
    tb_ms_t opened_at, ready_at, asked_to_move_at; /* Each is 0 until then. */
    grpc_server *server;                           /* NULL until the socket is ready. */
    tb_calls_t calls;
    struct {
        tb_grpc_op_t op;
        grpc_call *handle;
        grpc_call_details details;
        grpc_metadata_array headers;
    } next_call;
    tb_grpc_op_t shutdown;
    bool is_shut_down;
    struct {
        int64_t base; /* The socket's lowest net input since the last call was opened. */
        bool has_new_call, is_past_quota;
    } input;
};

static tb_list_t all = {{&all.ends, &all.ends}};

static void free_if_done(tb_connection_t *connection) {
    if (connection->socket || connection->shutdown.is_pending ||
        connection->next_call.op.is_pending || tb_list_first(&connection->calls.list))
        return;
    if (connection->server) {
        grpc_server_destroy(connection->server);
        tb_buffer_quota_free(connection->calls.quota);
    }
    tb_list_remove(&connection->link);
    free(connection);
}

/* ---- Headers that never end ---- */

/* The library checks a header's length only when all of it has arrived, and holds it outside the
 * quota until then. No event tells of that, so the sockets of strangers are polled. What the server
 * has sent is subtracted, so that pings do not add up. */
static tb_timer_t *stranger_timer;

static void check_stranger(tb_connection_t *connection, size_t quota) {
    const int64_t input = tb_grpc_socket_net_input(connection->socket);
    if (connection->input.has_new_call || input < connection->input.base)
        connection->input.base = input;
    connection->input.has_new_call = false;
    /* For a long message, the library has one more interval to cancel only that call. */
    const bool was_past_quota = connection->input.is_past_quota;
    connection->input.is_past_quota = input - connection->input.base > (int64_t)quota;
    if (was_past_quota && connection->input.is_past_quota)
        tb_connection_close(connection, "it sent more than its quota and opened no call");
}

static void check_strangers(void *unused) {
    (void)unused;
    TB_LIST_EACH (link, &all) {
        tb_connection_t *connection = TB_OWNER(link, tb_connection_t, link);
        const size_t quota = connection->socket && connection->server
                                 ? tb_buffer_quota_of_stranger(connection->calls.quota)
                                 : 0;
        if (quota > 0) {
            tb_timer_set(stranger_timer, STRANGER_POLL);
            check_stranger(connection, quota);
        }
    }
}

static void watch_strangers(void) {
    if (!stranger_timer)
        stranger_timer = tb_timer_new(check_strangers, NULL);
    if (!tb_timer_is_set(stranger_timer))
        tb_timer_set(stranger_timer, STRANGER_POLL);
}

/* ---- Calls ---- */

static void ask_for_call(tb_connection_t *connection) {
    grpc_call_details_init(&connection->next_call.details);
    grpc_metadata_array_init(&connection->next_call.headers);
    tb_grpc_op_begin(&connection->next_call.op);
    grpc_server_request_call(connection->server, &connection->next_call.handle,
                             &connection->next_call.details, &connection->next_call.headers,
                             tb_grpc_queue(), tb_grpc_queue(), &connection->next_call.op);
    tb_grpc_op_begun();
}

static void open_call(tb_connection_t *connection) {
    const grpc_metadata_array *headers = &connection->next_call.headers;
    const tb_incoming_t call = {
        .rpc = tb_calls_add_incoming(&connection->calls, connection->next_call.handle),
        .path = tb_grpc_slice_str(&connection->next_call.details.method),
        .authorization = tb_grpc_header(headers, "authorization"),
        .turn_id = tb_grpc_header(headers, TB_TURN_ID_HEADER),
        .headers = headers,
        .peer = tb_str(connection->peer),
        .has_client_certificate = connection->has_client_certificate,
        .connection = connection,
    };
    connection->input.has_new_call = true;
    if (connection->socket)
        connection->handlers->opened(connection->ctx, &call);
    else
        tb_rpc_cancel(call.rpc);
}

static void on_call(tb_grpc_op_t *op, bool ok) {
    tb_connection_t *connection = TB_OWNER(op, tb_connection_t, next_call.op);
    if (ok)
        open_call(connection);
    grpc_call_details_destroy(&connection->next_call.details);
    grpc_metadata_array_destroy(&connection->next_call.headers);
    if (connection->is_shut_down)
        free_if_done(connection);
    else
        ask_for_call(connection);
}

/* ---- Life ---- */

static void on_last_call_freed(tb_calls_t *calls) {
    free_if_done(TB_OWNER(calls, tb_connection_t, calls));
}

static void on_shut_down(tb_grpc_op_t *op, bool ok) {
    (void)ok;
    free_if_done(TB_OWNER(op, tb_connection_t, shutdown));
}

static void send_goaway(tb_connection_t *connection) {
    if (!connection->server || connection->is_shut_down)
        return;
    connection->is_shut_down = true;
    tb_grpc_op_begin(&connection->shutdown);
    grpc_server_shutdown_and_notify(connection->server, tb_grpc_queue(), &connection->shutdown);
    tb_grpc_op_begun();
}

void tb_connection_close(tb_connection_t *connection, const char *cause) {
    tb_grpc_socket_close(connection->socket);
    connection->socket = NULL;
    tb_holding_drop(&connection->share.holding);
    send_goaway(connection);
    if (connection->shutdown.is_pending)
        grpc_server_cancel_all_calls(connection->server);
    connection->handlers->closed(connection->ctx, connection, cause);
    free_if_done(connection);
}

static void on_socket_closed(void *connection, const char *cause) {
    tb_connection_close(connection, cause);
}

static grpc_server *new_server(const tb_buffer_quota_t *quota, tb_ms_t keepalive) {
    tb_grpc_args_t args = tb_grpc_args(keepalive, TB_REQUEST_MAX);
    /* Clients may ping as often as they like. */
    tb_grpc_args_add_number(&args, GRPC_ARG_HTTP2_MAX_PING_STRIKES, 0);
    /* The buffer for reading counts against the quota. */
    tb_grpc_args_add_number(&args, GRPC_ARG_TCP_MAX_READ_CHUNK_SIZE, READ_SIZE_MAX);
    args.items[args.count++] = tb_buffer_quota_arg(quota);
    grpc_server *server = grpc_server_create(&(grpc_channel_args){args.count, args.items}, NULL);
    grpc_server_register_completion_queue(server, tb_grpc_queue(), NULL);
    grpc_server_start(server);
    return server;
}

static void on_socket_ready(void *ctx, int fd) {
    tb_connection_t *connection = ctx;
    connection->has_client_certificate = tb_grpc_socket_has_client_certificate(connection->socket);
    connection->ready_at = tb_clock_now();
    connection->calls.quota = tb_buffer_quota_new();
    connection->server = new_server(connection->calls.quota, connection->keepalive);
    ask_for_call(connection);
    watch_strangers();
    grpc_server_credentials *plaintext = grpc_insecure_server_credentials_create();
    grpc_server_add_channel_from_fd(connection->server, fd, plaintext);
    grpc_server_credentials_release(plaintext);
}

void tb_connection_set_for_jobs(tb_connection_t *connection, tb_ms_t keepalive) {
    connection->is_for_jobs = true;
    connection->keepalive = keepalive;
}

tb_connection_t *tb_connection_open(int fd, bool is_tcp, SSL_CTX *tls,
                                    const tb_connection_handlers_t *handlers, void *ctx) {
    static const tb_tunnel_handlers_t socket_handlers = {on_socket_ready, on_socket_closed};
    static uint64_t last_number;
    tb_connection_t *connection = tb_alloc(sizeof *connection);
    *connection = (tb_connection_t){
        .handlers = handlers,
        .keepalive = KEEPALIVE,
        .opened_at = tb_clock_now(),
        .ctx = ctx,
        .socket = tb_grpc_socket_open(fd, tls, NULL, &socket_handlers, connection),
        .calls = {.emptied = on_last_call_freed, .uploads.socket = &connection->socket},
        .next_call.op.done = on_call,
        .shutdown.done = on_shut_down,
    };
    if (is_tcp)
        snprintf(connection->peer, sizeof connection->peer, "%" PRIu64, ++last_number);
    tb_list_init(&connection->calls.list);
    tb_list_append(&all, &connection->link);
    return connection;
}

tb_connection_share_t *tb_connection_share(tb_connection_t *connection) {
    return &connection->share;
}

tb_connection_t *tb_connection_of_share(tb_connection_share_t *share) {
    return TB_OWNER(share, tb_connection_t, share);
}

bool tb_connection_is_of_job(const tb_connection_t *connection) {
    return connection->server && tb_buffer_quota_is_of_job(connection->calls.quota);
}

/* ---- Moving agents ---- */

/* The library sends GOAWAY only as it shuts down, and from then on it cancels each call that was
 * already on its way. So we write the frame ourselves, in the form that RFC 9113 has for a graceful
 * shutdown: no error, and the highest stream id, which refuses no call.
 *
 * The frame must not land inside one of the library's. While no call is sending, the library writes
 * only small frames such as pings, each in one piece. */
static void ask_to_move(tb_connection_t *connection, tb_ms_t now) {
    static const char goaway[] = {0,    0,      8,      7,      0, 0, 0, 0, 0,
                                  0x7f, '\xff', '\xff', '\xff', 0, 0, 0, 0};
    if (!connection->asked_to_move_at && now >= connection->ready_at + PREFACE_WAIT &&
        !tb_calls_are_writing(&connection->calls) &&
        tb_grpc_socket_insert(connection->socket, (tb_str_t){goaway, sizeof goaway}))
        connection->asked_to_move_at = now;
}

static bool may_call(const tb_connection_t *connection, tb_ms_t now) {
    if (!connection->server)
        return now < connection->opened_at + MOVE_WAIT;
    return !connection->asked_to_move_at || now < connection->asked_to_move_at + MOVE_WAIT;
}

bool tb_connections_move_agents(void) {
    const tb_ms_t now = tb_clock_now();
    bool any_may_call = false;
    TB_LIST_EACH (link, &all) {
        tb_connection_t *connection = TB_OWNER(link, tb_connection_t, link);
        if (!connection->socket || connection->is_for_jobs || tb_connection_is_of_job(connection))
            continue;
        if (connection->server)
            ask_to_move(connection, now);
        any_may_call = any_may_call || may_call(connection, now);
    }
    return any_may_call;
}

/* ---- Stopping ---- */

static bool all_is_delivered(void) {
    TB_LIST_EACH (link, &all) {
        const tb_connection_t *connection = TB_OWNER(link, tb_connection_t, link);
        if (connection->socket && (tb_calls_are_sending(&connection->calls) ||
                                   tb_grpc_socket_is_sending(connection->socket)))
            return false;
    }
    return true;
}

static bool all_are_gone(void) {
    return !tb_list_first(&all);
}

/* GOAWAY comes last for two reasons. Jobs need new calls until the last turn has ended. And after
 * GOAWAY the library closes the socket as soon as it has written the last answer, which a reset
 * could then take from the kernel's buffer. */
void tb_connections_close_all(tb_ms_t limit) {
    const tb_ms_t deadline = tb_clock_now() + limit;
    while (!all_is_delivered() && tb_clock_now() < deadline)
        tb_loop_run_until(all_is_delivered, DELIVERY_POLL);

    TB_LIST_EACH (link, &all) {
        tb_connection_t *connection = TB_OWNER(link, tb_connection_t, link);
        send_goaway(connection);
        if (connection->shutdown.is_pending)
            grpc_server_cancel_all_calls(connection->server);
    }
    tb_loop_run_until(all_are_gone, GOAWAY_WAIT);

    TB_LIST_EACH (link, &all) {
        tb_connection_t *connection = TB_OWNER(link, tb_connection_t, link);
        if (connection->socket)
            tb_connection_close(connection, NULL);
    }
    tb_loop_run_until(all_are_gone, LIBRARY_WAIT);
}
