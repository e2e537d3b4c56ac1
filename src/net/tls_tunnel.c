#include "net/tls_tunnel.h"

#include "core/file.h"
#include "core/loop.h"
#include "net/acceptor.h"
#include "net/tls.h"

#include <errno.h>
#include <openssl/err.h>
#include <openssl/ssl.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <sys/socket.h>

#define HANDSHAKE_TIMEOUT (60 * TB_SECOND)
/* Reads are of whole records. Part of one would be left inside OpenSSL, where the loop cannot see
 * it. */
#define RECORD_SIZE (16 * TB_KIB)

/* One of the two sockets. A side is not read while the other side has `unsent` bytes. */
typedef struct {
    int fd;
    struct event *readable, *writable;
    tb_buf_t unsent;
} side_t;

struct tb_tls_tunnel {
    SSL *tls;
    side_t outer; /* To the peer. */
    side_t inner; /* Its `fd` is -1 until the handshake is over. */
    tb_timer_t *handshake_timer;
    const tb_tunnel_handlers_t *handlers;
    void *ctx;
};

static char chunk[4 * RECORD_SIZE];

static void watch(struct event *event, bool is_wanted) {
    if (is_wanted)
        event_add(event, NULL);
    else
        event_del(event);
}

static void init_side(side_t *side, int fd, event_callback_fn on_readable,
                      event_callback_fn on_writable, tb_tls_tunnel_t *tunnel) {
    side->fd = fd;
    side->readable = tb_loop_event(fd, EV_READ | EV_PERSIST, on_readable, tunnel);
    side->writable = tb_loop_event(fd, EV_WRITE | EV_PERSIST, on_writable, tunnel);
}

static bool must_wait(const SSL *tls, int result) {
    const int error = SSL_get_error(tls, result);
    return error == SSL_ERROR_WANT_READ || error == SSL_ERROR_WANT_WRITE;
}

/* Reports the end after an OpenSSL call has failed. `otherwise` serves if OpenSSL names no cause.
 */
static void report_tls_end(const tb_tls_tunnel_t *tunnel, const char *otherwise) {
    const long verified = SSL_get_verify_result(tunnel->tls);
    const char *reason = verified != X509_V_OK ? X509_verify_cert_error_string(verified)
                                               : ERR_reason_error_string(ERR_peek_last_error());
    ERR_clear_error();
    tb_err_t cause;
    tb_err_set(&cause, "TLS: %s", reason ? reason : "");
    tunnel->handlers->closed(tunnel->ctx, reason ? cause.text : otherwise);
}

/* ---- Moving bytes ---- */

/* These two return how many bytes are done with. After a failure that is all of them, since what
 * the other side has sent before it left must still be read. */
typedef size_t write_t(const tb_tls_tunnel_t *tunnel, tb_str_t bytes);

static size_t write_inner(const tb_tls_tunnel_t *tunnel, tb_str_t bytes) {
    const ssize_t count = send(tunnel->inner.fd, bytes.ptr, bytes.len, MSG_NOSIGNAL);
    if (count >= 0)
        return (size_t)count;
    return errno == EAGAIN || errno == EINTR ? 0 : bytes.len;
}

static size_t write_outer(const tb_tls_tunnel_t *tunnel, tb_str_t bytes) {
    size_t done = 0;
    while (done < bytes.len) {
        ERR_clear_error();
        const int count = SSL_write(tunnel->tls, bytes.ptr + done, (int)(bytes.len - done));
        if (count <= 0)
            return must_wait(tunnel->tls, count) ? done : bytes.len;
        done += (size_t)count;
    }
    return done;
}

/* Writes `fresh` bytes, or else those that `to` has left, and keeps the rest. */
static void pass_on(tb_tls_tunnel_t *tunnel, const side_t *from, side_t *to, write_t *write_some,
                    tb_str_t fresh) {
    if (fresh.len > 0)
        tb_buf_add(&to->unsent, tb_str_skip(fresh, write_some(tunnel, fresh)));
    else if (to->unsent.len > 0)
        tb_buf_consume(&to->unsent, write_some(tunnel, tb_buf_str(&to->unsent)));
    if (to->unsent.len == 0)
        tb_buf_free(&to->unsent);
    watch(to->writable, to->unsent.len > 0);
    watch(from->readable, to->unsent.len == 0);
}

static void on_inner_readable(int fd, short what, void *arg) {
    (void)what;
    tb_tls_tunnel_t *tunnel = arg;
    const ssize_t count = recv(fd, chunk, sizeof chunk, 0);
    if (count > 0) {
        pass_on(tunnel, &tunnel->inner, &tunnel->outer, write_outer,
                (tb_str_t){chunk, (size_t)count});
    } else if (count == 0 || (errno != EAGAIN && errno != EINTR)) {
        /* Without this notice, a peer that reads until the end may think that it was cut off. */
        SSL_shutdown(tunnel->tls);
        ERR_clear_error();
        tunnel->handlers->closed(tunnel->ctx, NULL);
    }
}

static void on_inner_writable(int fd, short what, void *arg) {
    (void)fd, (void)what;
    tb_tls_tunnel_t *tunnel = arg;
    pass_on(tunnel, &tunnel->outer, &tunnel->inner, write_inner, TB_STR(""));
}

static void read_outer(tb_tls_tunnel_t *tunnel) {
    ERR_clear_error();
    const int count = SSL_read(tunnel->tls, chunk, RECORD_SIZE);
    if (count > 0)
        pass_on(tunnel, &tunnel->outer, &tunnel->inner, write_inner,
                (tb_str_t){chunk, (size_t)count});
    else if (!must_wait(tunnel->tls, count))
        report_tls_end(tunnel, NULL);
}

/* ---- The handshake ---- */

static void open_inner(tb_tls_tunnel_t *tunnel) {
    int ends[2];
    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0, ends) != 0) {
        tunnel->handlers->closed(tunnel->ctx, strerror(errno));
        return;
    }
    if (tb_acceptor_is_reserved(ends[0])) {
        tb_close(ends[0]);
        tb_close(ends[1]);
        tunnel->handlers->closed(tunnel->ctx, TB_OUT_OF_DESCRIPTORS);
        return;
    }
    tb_timer_clear(tunnel->handshake_timer);
    init_side(&tunnel->inner, ends[0], on_inner_readable, on_inner_writable, tunnel);
    event_add(tunnel->inner.readable, NULL);
    tunnel->handlers->ready(tunnel->ctx, ends[1]);
}

static void shake_hands(tb_tls_tunnel_t *tunnel) {
    ERR_clear_error();
    const int result = SSL_do_handshake(tunnel->tls);
    watch(tunnel->outer.readable, !SSL_want_write(tunnel->tls));
    watch(tunnel->outer.writable, SSL_want_write(tunnel->tls));
    if (result == 1)
        open_inner(tunnel);
    else if (!must_wait(tunnel->tls, result))
        report_tls_end(tunnel, "TLS: the connection was closed");
}

static void on_handshake_timeout(void *arg) {
    const tb_tls_tunnel_t *tunnel = arg;
    tunnel->handlers->closed(tunnel->ctx, "TLS: the handshake took too long");
}

static void on_outer_readable(int fd, short what, void *arg) {
    (void)fd, (void)what;
    tb_tls_tunnel_t *tunnel = arg;
    if (tunnel->inner.fd < 0)
        shake_hands(tunnel);
    else
        read_outer(tunnel);
}

static void on_outer_writable(int fd, short what, void *arg) {
    (void)fd, (void)what;
    tb_tls_tunnel_t *tunnel = arg;
    if (tunnel->inner.fd < 0)
        shake_hands(tunnel);
    else
        pass_on(tunnel, &tunnel->inner, &tunnel->outer, write_outer, TB_STR(""));
}

/* ---- Life ---- */

tb_tls_tunnel_t *tb_tls_tunnel_open(int fd, SSL_CTX *context, const char *host,
                                    const tb_tunnel_handlers_t *handlers, void *ctx) {
    tb_tls_tunnel_t *tunnel = tb_alloc(sizeof *tunnel);
    *tunnel = (tb_tls_tunnel_t){.tls = tb_tls_new(context, fd, host),
                                .inner.fd = -1,
                                .handshake_timer = tb_timer_new(on_handshake_timeout, tunnel),
                                .handlers = handlers,
                                .ctx = ctx};
    init_side(&tunnel->outer, fd, on_outer_readable, on_outer_writable, tunnel);
    /* The client speaks first. */
    event_add(host ? tunnel->outer.writable : tunnel->outer.readable, NULL);
    tb_timer_set(tunnel->handshake_timer, HANDSHAKE_TIMEOUT);
    return tunnel;
}

static void close_side(side_t *side) {
    if (side->fd < 0)
        return;
    event_free(side->readable);
    event_free(side->writable);
    tb_buf_free(&side->unsent);
    tb_close(side->fd);
}

void tb_tls_tunnel_close(tb_tls_tunnel_t *tunnel) {
    SSL_free(tunnel->tls);
    tb_timer_free(tunnel->handshake_timer);
    close_side(&tunnel->outer);
    close_side(&tunnel->inner);
    free(tunnel);
}

bool tb_tls_tunnel_has_verified_peer(const tb_tls_tunnel_t *tunnel) {
    return SSL_get0_peer_certificate(tunnel->tls) &&
           SSL_get_verify_result(tunnel->tls) == X509_V_OK;
}

bool tb_tls_tunnel_is_sending(const tb_tls_tunnel_t *tunnel) {
    int unread = 0;
    return tunnel->outer.unsent.len > 0 ||
           (tunnel->inner.fd >= 0 && ioctl(tunnel->inner.fd, FIONREAD, &unread) == 0 && unread > 0);
}

bool tb_tls_tunnel_insert(tb_tls_tunnel_t *tunnel, tb_str_t bytes) {
    if (tb_tls_tunnel_is_sending(tunnel))
        return false;
    pass_on(tunnel, &tunnel->inner, &tunnel->outer, write_outer, bytes);
    return true;
}
