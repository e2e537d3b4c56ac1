#include "http/socket.h"

#include "core/log.h"
#include "core/loop.h"
#include "core/memory_account.h"
#include "core/socket.h"
#include "net/tls_tunnel.h"

#include <errno.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>

#define READ_MAX (128 * TB_KIB)
#define KEPT_WHEN_EMPTY (4 * TB_KIB)

struct tb_http_socket {
    int client_fd;
    tb_tls_tunnel_t *tunnel;
    int fd; /* The plaintext. With TLS it is -1 until the handshake is over. */
    struct event *readable, *writable;
    bool is_reading, awaits_room;
    size_t expected;
    tb_buf_t output;
    size_t sent; /* Of `output`. */
    tb_memory_share_t share;
    const tb_http_socket_handlers_t *handlers;
    void *ctx;
};

/* Keeps the state in `is_on`, so that a stream's usual write makes no call for it. */
static void watch(struct event *event, bool *is_on, bool is_wanted) {
    if (*is_on == is_wanted)
        return;
    *is_on = is_wanted;
    if (is_wanted)
        event_add(event, NULL);
    else
        event_del(event);
}

/* ---- Reading ---- */

static void on_readable(int fd, short what, void *arg) {
    (void)what;
    static char bytes[READ_MAX];
    const tb_http_socket_t *sock = arg;
    const ssize_t count = recv(fd, bytes, sock->expected, 0);
    if (count > 0)
        sock->handlers->received(sock->ctx, (tb_str_t){bytes, (size_t)count});
    else if (count == 0 || (errno != EAGAIN && errno != EINTR))
        sock->handlers->ended(sock->ctx);
}

void tb_http_socket_expect(tb_http_socket_t *sock, size_t bytes) {
    sock->expected = bytes < READ_MAX ? bytes : READ_MAX;
    if (sock->fd >= 0)
        watch(sock->readable, &sock->is_reading, bytes > 0);
}

/* ---- Writing ---- */

/* Returns how much was written, or -1 if the connection has failed. */
static ssize_t write_some(tb_http_socket_t *sock) {
    tb_buf_t *output = &sock->output;
    if (output->len == 0)
        return 0;
    const ssize_t count =
        send(sock->fd, output->data + sock->sent, output->len - sock->sent, MSG_NOSIGNAL);
    if (count < 0)
        return errno == EAGAIN || errno == EINTR ? 0 : -1;
    sock->sent += (size_t)count;
    /* Moving the rest after every write would be slow for a large body. */
    if (sock->sent >= output->len / 2) {
        tb_buf_consume(output, sock->sent);
        sock->sent = 0;
    }
    if (output->len == 0 && output->capacity > KEPT_WHEN_EMPTY)
        tb_buf_free(output);
    tb_memory_set(&sock->share, output->len);
    return count;
}

static void on_writable(int fd, short what, void *arg) {
    (void)fd, (void)what;
    tb_http_socket_t *sock = arg;
    const ssize_t count = write_some(sock);
    if (count < 0) {
        sock->handlers->ended(sock->ctx);
        return;
    }
    watch(sock->writable, &sock->awaits_room, sock->output.len > 0);
    sock->handlers->flushed(sock->ctx, (size_t)count);
}

tb_buf_t *tb_http_socket_output(tb_http_socket_t *sock) {
    return &sock->output;
}

void tb_http_socket_flush(tb_http_socket_t *sock) {
    tb_memory_set(&sock->share, sock->output.len);
    event_active(sock->writable, EV_WRITE, 0);
}

void tb_http_socket_set_client(tb_http_socket_t *sock, tb_str_t client) {
    tb_memory_set_client(&sock->share, client);
}

size_t tb_http_socket_unsent(const tb_http_socket_t *sock) {
    return sock->output.len - sock->sent;
}

bool tb_http_socket_is_read(tb_http_socket_t *sock) {
    tb_http_socket_flush(sock);
    return write_some(sock) > 0;
}

bool tb_http_socket_is_sending(const tb_http_socket_t *sock) {
    return sock->output.len > 0 || (sock->tunnel && tb_tls_tunnel_is_sending(sock->tunnel)) ||
           tb_socket_is_sending(sock->client_fd);
}

void tb_http_socket_end_output(tb_http_socket_t *sock, bool must_read_on) {
    if (!sock->tunnel || !must_read_on)
        shutdown(sock->fd, SHUT_WR);
}

/* ---- Life ---- */

static void use_plaintext(void *arg, int fd) {
    tb_http_socket_t *sock = arg;
    sock->fd = fd;
    sock->readable = tb_loop_event(fd, EV_READ | EV_PERSIST, on_readable, sock);
    sock->writable = tb_loop_event(fd, EV_WRITE | EV_PERSIST, on_writable, sock);
    tb_http_socket_expect(sock, sock->expected);
}

static void on_tunnel_closed(void *arg, const char *cause) {
    const tb_http_socket_t *sock = arg;
    if (cause)
        tb_log(TB_DEBUG, "an HTTP connection has ended: %s", cause);
    sock->handlers->ended(sock->ctx);
}

tb_http_socket_t *tb_http_socket_open(int fd, SSL_CTX *tls,
                                      const tb_http_socket_handlers_t *handlers, void *ctx) {
    static const tb_tunnel_handlers_t tunnel_handlers = {use_plaintext, on_tunnel_closed};
    setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
    tb_http_socket_t *sock = tb_alloc(sizeof *sock);
    *sock = (tb_http_socket_t){.client_fd = fd,
                               .fd = -1,
                               .share.use = TB_MEMORY_ANSWERS,
                               .handlers = handlers,
                               .ctx = ctx};
    if (tls)
        sock->tunnel = tb_tls_tunnel_open(fd, tls, NULL, &tunnel_handlers, sock);
    else
        use_plaintext(sock, fd);
    return sock;
}

void tb_http_socket_close(tb_http_socket_t *sock) {
    if (sock->fd >= 0) {
        event_free(sock->readable);
        event_free(sock->writable);
        close(sock->fd);
    }
    if (sock->tunnel)
        tb_tls_tunnel_close(sock->tunnel);
    tb_memory_set(&sock->share, 0);
    tb_buf_free(&sock->output);
    free(sock);
}
