#include "http2.h"
#include "load.h"

#include "core/buf.h"
#include "core/file.h"
#include "core/log.h"
#include "core/loop.h"

#include <errno.h>
#include <fcntl.h>
#include <netinet/in.h>
#include <nghttp2/nghttp2.h>
#include <openssl/ssl.h>
#include <string.h>
#include <unistd.h>

#define READ_SIZE (64 * TB_KIB)
#define STREAM_WINDOW TB_MIB
#define PREFIX_SIZE 5 /* Before each gRPC message: a flag for compression, and the length. */

struct http2 {
    int fd;
    SSL *tls; /* NULL without TLS. */
    struct event *readable;
    nghttp2_session *session;
    const http2_handlers_t *handlers;
    void *ctx;
    tb_buf_t request, response; /* Of the open call. */
    size_t request_sent;
    bool is_calling, is_ok, has_ended;
};

static SSL_CTX *tls_context;

void http2_trust(const char *ca_file) {
    tls_context = SSL_CTX_new(TLS_client_method());
    if (!tls_context || !SSL_CTX_load_verify_file(tls_context, ca_file))
        tb_die("cannot read the CAs in %s", ca_file);
    SSL_CTX_set_verify(tls_context, SSL_VERIFY_PEER, NULL);
    SSL_CTX_set_alpn_protos(tls_context, (const unsigned char *)"\2h2", 3);
}

static bool has_handshake_ended(http2_t *connection) {
    const int result = SSL_do_handshake(connection->tls);
    if (result != 1 && SSL_get_error(connection->tls, result) != SSL_ERROR_WANT_READ)
        tb_die("the TLS handshake failed");
    return result == 1;
}

/* Sends all of nghttp2's pending frames in one write. With TLS they must fit the socket's buffer.
 */
static void flush(http2_t *connection) {
    static tb_buf_t frames;
    if (connection->tls && !has_handshake_ended(connection))
        return;
    frames.len = 0;
    const uint8_t *bytes;
    for (ssize_t count; (count = nghttp2_session_mem_send(connection->session, &bytes)) > 0;)
        tb_buf_add(&frames, (tb_str_t){(const char *)bytes, (size_t)count});
    if (frames.len == 0)
        return;
    const tb_str_t out = tb_buf_str(&frames);
    const bool is_sent = connection->tls ? SSL_write(connection->tls, out.ptr, (int)out.len) > 0
                                         : tb_write_all(connection->fd, out);
    if (!is_sent && connection->is_calling)
        tb_die("cannot send a request: %s", strerror(errno));
}

/* Returns the count of bytes, which can be 0, or -1 when the connection has closed. */
static ssize_t receive(http2_t *connection, uint8_t *bytes) {
    if (!connection->tls) {
        const ssize_t count = read(connection->fd, bytes, READ_SIZE);
        return count > 0 ? count : -1;
    }
    const int count = SSL_read(connection->tls, bytes, READ_SIZE);
    if (count > 0)
        return count;
    return SSL_get_error(connection->tls, count) == SSL_ERROR_WANT_READ ? 0 : -1;
}

static void on_readable(int fd, short what, void *ctx) {
    (void)fd, (void)what;
    static uint8_t bytes[READ_SIZE];
    http2_t *connection = ctx;
    const ssize_t count = receive(connection, bytes);
    if (count < 0) {
        if (connection->is_calling)
            tb_die("broken answer: the connection closed");
        event_del(connection->readable);
        return;
    }
    if (nghttp2_session_mem_recv(connection->session, bytes, (size_t)count) < 0)
        tb_die("broken answer: it is not HTTP/2");
    /* Not from nghttp2's callback, since the handler may start the next call. */
    if (connection->has_ended) {
        connection->is_calling = connection->is_ok = connection->has_ended = false;
        connection->handlers->ended(connection->ctx);
    }
    flush(connection);
}

static int on_data(nghttp2_session *session, uint8_t flags, int32_t stream, const uint8_t *bytes,
                   size_t count, void *ctx) {
    (void)session, (void)flags, (void)stream;
    http2_t *connection = ctx;
    tb_buf_add(&connection->response, (tb_str_t){(const char *)bytes, count});
    tb_str_t rest = tb_buf_str(&connection->response);
    while (rest.len >= PREFIX_SIZE) {
        uint32_t length;
        memcpy(&length, rest.ptr + 1, sizeof length);
        const tb_str_t message = {rest.ptr + PREFIX_SIZE, ntohl(length)};
        if (PREFIX_SIZE + message.len > rest.len)
            break;
        connection->handlers->message(connection->ctx, message);
        rest = tb_str_skip(rest, PREFIX_SIZE + message.len);
    }
    tb_buf_consume(&connection->response, connection->response.len - rest.len);
    return 0;
}

static int on_header(nghttp2_session *session, const nghttp2_frame *frame, const uint8_t *name,
                     size_t name_len, const uint8_t *value, size_t value_len, uint8_t flags,
                     void *ctx) {
    (void)session, (void)frame, (void)name_len, (void)flags;
    http2_t *connection = ctx;
    if (strcmp((const char *)name, "grpc-status") == 0)
        connection->is_ok = strcmp((const char *)value, "0") == 0;
    else if (strcmp((const char *)name, "grpc-message") == 0 && value_len > 0 && !connection->is_ok)
        tb_die("broken answer: %s", (const char *)value);
    return 0;
}

static int on_stream_closed(nghttp2_session *session, int32_t stream, uint32_t error, void *ctx) {
    (void)session, (void)stream, (void)error;
    http2_t *connection = ctx;
    if (!connection->is_ok || connection->response.len > 0)
        tb_die("broken answer: the call did not end with the status OK");
    connection->has_ended = true;
    return 0;
}

static nghttp2_session *new_session(http2_t *connection) {
    nghttp2_session_callbacks *callbacks;
    nghttp2_session *session;
    if (nghttp2_session_callbacks_new(&callbacks) != 0)
        tb_die("out of memory");
    nghttp2_session_callbacks_set_on_data_chunk_recv_callback(callbacks, on_data);
    nghttp2_session_callbacks_set_on_header_callback(callbacks, on_header);
    nghttp2_session_callbacks_set_on_stream_close_callback(callbacks, on_stream_closed);
    if (nghttp2_session_client_new(&session, callbacks, connection) != 0)
        tb_die("out of memory");
    nghttp2_session_callbacks_del(callbacks);
    const nghttp2_settings_entry window = {NGHTTP2_SETTINGS_INITIAL_WINDOW_SIZE, STREAM_WINDOW};
    nghttp2_submit_settings(session, NGHTTP2_FLAG_NONE, &window, 1);
    nghttp2_session_set_local_window_size(session, NGHTTP2_FLAG_NONE, 0, NGHTTP2_MAX_WINDOW_SIZE);
    return session;
}

http2_t *http2_open(uint16_t port, const http2_handlers_t *handlers, void *ctx) {
    http2_t *connection = tb_alloc(sizeof *connection);
    *connection = (http2_t){.fd = connect_to_port(port), .handlers = handlers, .ctx = ctx};
    connection->session = new_session(connection);
    if (tls_context) {
        /* So that a handshake does not hold up the other streams. */
        fcntl(connection->fd, F_SETFL, O_NONBLOCK);
        connection->tls = SSL_new(tls_context);
        if (!connection->tls || !SSL_set_fd(connection->tls, connection->fd))
            tb_die("out of memory");
        SSL_set_connect_state(connection->tls);
    }
    connection->readable =
        tb_loop_event(connection->fd, EV_READ | EV_PERSIST, on_readable, connection);
    event_add(connection->readable, NULL);
    return connection;
}

static ssize_t read_request(nghttp2_session *session, int32_t stream, uint8_t *bytes, size_t room,
                            uint32_t *flags, nghttp2_data_source *source, void *ctx) {
    (void)session, (void)stream, (void)source;
    http2_t *connection = ctx;
    const tb_str_t rest = tb_str_skip(tb_buf_str(&connection->request), connection->request_sent);
    const size_t count = rest.len < room ? rest.len : room;
    memcpy(bytes, rest.ptr, count);
    connection->request_sent += count;
    if (count == rest.len)
        *flags |= NGHTTP2_DATA_FLAG_EOF;
    return (ssize_t)count;
}

static nghttp2_nv header(const char *name, const char *value) {
    return (nghttp2_nv){(uint8_t *)name, (uint8_t *)value, strlen(name), strlen(value),
                        NGHTTP2_NV_FLAG_NONE};
}

void http2_call(http2_t *connection, const char *method, tb_str_t message) {
    char prefix[PREFIX_SIZE] = {0};
    const uint32_t length = htonl((uint32_t)message.len);
    memcpy(prefix + 1, &length, sizeof length);
    connection->request.len = connection->request_sent = 0;
    tb_buf_add(&connection->request, (tb_str_t){prefix, sizeof prefix});
    tb_buf_add(&connection->request, message);

    const nghttp2_nv headers[] = {
        header(":method", "POST"),
        header(":scheme", connection->tls ? "https" : "http"),
        header(":path", method),
        header(":authority", "127.0.0.1"),
        header("content-type", "application/grpc"),
        header("te", "trailers"),
        header("authorization", authorization()), /* Last, since only a client sends it. */
    };
    const nghttp2_data_provider body = {.read_callback = read_request};
    if (nghttp2_submit_request(connection->session, NULL, headers, TB_COUNT(headers) - !work.client,
                               &body, NULL) < 0)
        tb_die("cannot start a call");
    connection->is_calling = true;
    flush(connection);
}
