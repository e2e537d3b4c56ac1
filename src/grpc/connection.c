#include "grpc/connection.h"

#include "core/log.h"
#include "core/socket.h"
#include "grpc/call.h"

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdlib.h>
#include <string.h>

#define READ_SIZE (64 * TB_KIB)
#define WRITE_SIZE (128 * TB_KIB)
/* What a call may be sent while it is not being read. */
#define STREAM_WINDOW TB_MIB
/* Beside two for each call: frames that wait for a peer which provokes them but does not read. */
#define QUEUED_FRAMES_MAX 4096
/* The server's own limit on calls is lower, and has words for its refusal. */
#define STREAMS_MAX 1000000
/* No event tells that TCP has delivered everything. */
#define DELIVERY_POLL 10

static tb_list_t all = {{&all.ends, &all.ends}}, due = {{&due.ends, &due.ends}};
static struct event *end_of_round;

void tb_connection_close(tb_connection_t *connection, const char *cause) {
    tb_log(TB_DEBUG, "a gRPC connection has ended: %s", cause);
    TB_LIST_EACH (link, &connection->calls)
        tb_call_detach(TB_OWNER(link, tb_rpc_t, link), GRPC_STATUS_UNAVAILABLE, cause);
    event_active(end_of_round, 0, 0);
    connection->handlers->closed(connection);
    if (connection->readable) {
        event_free(connection->readable);
        event_free(connection->writable);
        tb_duct_close(&connection->duct);
    }
    tb_timer_free(connection->keepalive);
    nghttp2_session_del(connection->session);
    tb_buf_free(&connection->out);
    tb_buf_free(&connection->write_fault);
    tb_list_remove(&connection->link);
    tb_list_remove(&connection->due_link);
    free(connection);
}

/* ---- Writing ---- */

bool tb_connection_has_enough(const tb_connection_t *connection) {
    return connection->out.len >= WRITE_SIZE;
}

bool tb_connection_is_stuck(const tb_connection_t *connection) {
    return connection->out.len > 0 && connection->duct.is_full;
}

static bool gather(tb_connection_t *connection, tb_err_t *err) {
    ssize_t len = 0;
    for (const uint8_t *bytes; !tb_connection_has_enough(connection) &&
                               (len = nghttp2_session_mem_send(connection->session, &bytes)) > 0;)
        tb_buf_add(&connection->out, (tb_str_t){(const char *)bytes, (size_t)len});
    return len >= 0 || tb_fail(err, "HTTP/2: %s", nghttp2_strerror((int)len));
}

/* A peer's last words may still be unread when a write to it fails. So from then on output counts
 * as written, and the connection ends when reading does. */
static size_t write_some(tb_connection_t *connection) {
    if (connection->write_fault.len > 0)
        return connection->out.len;
    tb_err_t err;
    const ssize_t count = tb_duct_write(&connection->duct, tb_buf_str(&connection->out), &err);
    if (count >= 0)
        return (size_t)count;
    tb_buf_add(&connection->write_fault, (tb_str_t){err.text, strlen(err.text) + 1});
    shutdown(connection->duct.fd, SHUT_RD);
    return connection->out.len;
}

static bool write_out(tb_connection_t *connection, tb_err_t *err) {
    if (connection->out.len == 0)
        return nghttp2_session_want_read(connection->session) ||
               nghttp2_session_want_write(connection->session) ||
               tb_fail(err, "the HTTP/2 session has ended");
    const bool has_more = tb_connection_has_enough(connection);
    tb_buf_consume(&connection->out, write_some(connection));
    /* More than one write's worth waits for the next round, so that others get theirs. */
    if (tb_connection_is_stuck(connection) ||
        (connection->out.len == 0 && (has_more || !nghttp2_session_want_read(connection->session))))
        event_add(connection->writable, NULL);
    return true;
}

/* A handler that is told that it may send often does, and that joins the same write. */
static void finish_round(int fd, short what, void *unused) {
    (void)fd, (void)what, (void)unused;
    tb_calls_report();
    for (tb_link_t *link; (link = tb_list_first(&due)); tb_calls_report()) {
        tb_connection_t *connection = TB_OWNER(link, tb_connection_t, due_link);
        tb_err_t err;
        const bool is_sound = gather(connection, &err);
        if (is_sound && tb_calls_have_news())
            continue;
        tb_list_remove(link);
        if (!is_sound || !write_out(connection, &err))
            tb_connection_close(connection, err.text);
    }
    event_del(end_of_round);
}

void tb_connection_flush(tb_connection_t *connection) {
    if (connection->due_link.next)
        return;
    if (connection->readable)
        tb_list_append(&due, &connection->due_link);
    event_active(end_of_round, 0, 0);
}

static void on_writable(int fd, short what, void *connection) {
    (void)fd, (void)what;
    tb_connection_flush(connection);
}

/* ---- Reading ---- */

static bool read_in(tb_connection_t *connection, tb_err_t *err) {
    static char bytes[READ_SIZE];
    ssize_t count = tb_duct_read(&connection->duct, bytes, sizeof bytes, err);
    if (count <= 0)
        return count == 0;
    connection->was_heard = true;
    count = nghttp2_session_mem_recv(connection->session, (const uint8_t *)bytes, (size_t)count);
    if (count < 0)
        return tb_fail(err, "HTTP/2: %s", nghttp2_strerror((int)count));
    return nghttp2_session_get_outbound_queue_size(connection->session) <=
               QUEUED_FRAMES_MAX + 2 * tb_calls_count() ||
           tb_fail(err, "the peer does not read");
}

static void on_readable(int fd, short what, void *arg) {
    (void)fd, (void)what;
    tb_connection_t *connection = arg;
    tb_err_t err;
    if (read_in(connection, &err))
        tb_connection_flush(connection);
    else
        tb_connection_close(connection,
                            connection->write_fault.len ? connection->write_fault.data : err.text);
}

static void on_keepalive(void *ctx) {
    tb_connection_t *connection = ctx;
    if (!connection->was_heard && connection->was_pinged) {
        tb_connection_close(connection, "the peer did not answer a ping");
        return;
    }
    connection->was_pinged = !connection->was_heard;
    connection->was_heard = false;
    if (connection->was_pinged) {
        nghttp2_submit_ping(connection->session, NGHTTP2_FLAG_NONE, NULL);
        tb_connection_flush(connection);
    }
    tb_timer_set(connection->keepalive, connection->keepalive_interval);
}

/* ---- Life ---- */

static void start_session(tb_connection_t *connection) {
    nghttp2_session_callbacks *callbacks;
    nghttp2_option *options;
    tb_call_require(nghttp2_session_callbacks_new(&callbacks));
    tb_call_require(nghttp2_option_new(&options));
    tb_call_set_input_callbacks(callbacks);
    tb_call_set_output_callbacks(callbacks);
    nghttp2_option_set_no_auto_window_update(options, 1);
    nghttp2_option_set_no_closed_streams(options, 1);
    /* By default a thousand cancelled turns would end their Job's connection. */
    nghttp2_option_set_stream_reset_rate_limit(options, STREAMS_MAX, STREAMS_MAX);
    const bool is_server = connection->handlers->opened != NULL;
    tb_call_require((is_server ? nghttp2_session_server_new2 : nghttp2_session_client_new2)(
        &connection->session, callbacks, connection, options));
    nghttp2_option_del(options);
    nghttp2_session_callbacks_del(callbacks);

    const nghttp2_settings_entry settings[] = {
        {NGHTTP2_SETTINGS_INITIAL_WINDOW_SIZE, STREAM_WINDOW},
        is_server ? (nghttp2_settings_entry){NGHTTP2_SETTINGS_MAX_CONCURRENT_STREAMS, STREAMS_MAX}
                  : (nghttp2_settings_entry){NGHTTP2_SETTINGS_ENABLE_PUSH, 0},
    };
    tb_call_require(nghttp2_submit_settings(connection->session, NGHTTP2_FLAG_NONE, settings,
                                            TB_COUNT(settings)));
    /* Only calls are held back, so that one that is not read never stops another. */
    tb_call_require(nghttp2_session_set_local_window_size(connection->session, NGHTTP2_FLAG_NONE, 0,
                                                          NGHTTP2_MAX_WINDOW_SIZE));
}

tb_connection_t *tb_connection_new(const tb_connection_handlers_t *handlers, void *owner) {
    if (!end_of_round)
        end_of_round = tb_loop_event(-1, 0, finish_round, NULL);
    tb_connection_t *connection = tb_alloc(sizeof *connection);
    connection->owner = owner;
    connection->handlers = handlers;
    connection->keepalive = tb_timer_new(on_keepalive, connection);
    tb_list_init(&connection->calls);
    tb_list_append(&all, &connection->link);
    start_session(connection);
    return connection;
}

void tb_connection_attach(tb_connection_t *connection, tb_duct_t duct, tb_ms_t keepalive_interval) {
    setsockopt(duct.fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
    connection->duct = duct;
    connection->readable = tb_loop_event(duct.fd, EV_READ | EV_PERSIST, on_readable, connection);
    connection->writable = tb_loop_event(duct.fd, EV_WRITE, on_writable, connection);
    event_add(connection->readable, NULL);
    connection->keepalive_interval = keepalive_interval;
    if (keepalive_interval > 0)
        tb_timer_set(connection->keepalive, keepalive_interval);
    tb_connection_flush(connection);
}

static bool all_is_delivered(void) {
    TB_LIST_EACH (link, &all) {
        const tb_connection_t *connection = TB_OWNER(link, tb_connection_t, link);
        if (tb_connection_is_stuck(connection) || connection->due_link.next ||
            (connection->readable && tb_socket_is_sending(connection->duct.fd)))
            return false;
        TB_LIST_EACH (call, &connection->calls)
            if (tb_rpc_busy(TB_OWNER(call, tb_rpc_t, link)))
                return false;
    }
    return true;
}

void tb_connections_await_delivery(tb_ms_t limit) {
    const tb_ms_t deadline = tb_clock_now() + limit;
    while (!all_is_delivered() && tb_clock_now() < deadline)
        tb_loop_run_until(all_is_delivered, DELIVERY_POLL);
}

void tb_connections_close(const void *owner, bool runs_handlers) {
    TB_LIST_EACH (link, &all) {
        tb_connection_t *connection = TB_OWNER(link, tb_connection_t, link);
        if (connection->owner != owner)
            continue;
        tb_err_t err;
        if (connection->readable && gather(connection, &err))
            write_out(connection, &err);
        tb_connection_close(connection, "this process is stopping");
    }
    if (!runs_handlers)
        tb_calls_silence();
    tb_calls_report();
}
