#include "grpc/socket.h"

#include "core/log.h"
#include "core/loop.h"
#include "core/socket.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/tcp.h>
#include <netinet/in.h>
#include <poll.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <unistd.h>

/* For a peer that reads nothing. A ping cannot find that out, since it waits behind the data. */
#define UNREAD_TIMEOUT (120 * TB_SECOND)

struct tb_grpc_socket {
    int fd; /* Without TLS, the library has a copy of it. */
    tb_tls_tunnel_t *tunnel;
    const tb_tunnel_handlers_t *handlers;
    void *ctx;
    tb_timer_t *start;
};

/* An epoll set of the plaintext sockets. libevent cannot wait for a hang-up alone: it misses one
 * that comes with an error, and would spin. */
static int hang_ups = -1;

static void on_hang_up(int fd, short what, void *unused) {
    (void)what, (void)unused;
    struct epoll_event event;
    while (epoll_wait(fd, &event, 1, 0) == 1) {
        const tb_grpc_socket_t *sock = event.data.ptr;
        sock->handlers->closed(sock->ctx, NULL);
    }
}

void tb_grpc_sockets_init(void) {
    if (hang_ups >= 0)
        return;
    if ((hang_ups = epoll_create1(EPOLL_CLOEXEC)) < 0)
        tb_die("cannot start gRPC: %s; raise the limit on open files", strerror(errno));
    event_add(tb_loop_event(hang_ups, EV_READ | EV_PERSIST, on_hang_up, NULL), NULL);
}

static void hand_over_plaintext(void *arg) {
    tb_grpc_socket_t *sock = arg;
    struct epoll_event event = {.events = EPOLLRDHUP | EPOLLONESHOT, .data.ptr = sock};
    int copy;
    if (epoll_ctl(hang_ups, EPOLL_CTL_ADD, sock->fd, &event) == 0 &&
        (copy = fcntl(sock->fd, F_DUPFD_CLOEXEC, 0)) >= 0)
        sock->handlers->ready(sock->ctx, copy);
    else
        sock->handlers->closed(sock->ctx, strerror(errno));
}

tb_grpc_socket_t *tb_grpc_socket_open(int fd, SSL_CTX *tls, const char *host,
                                      const tb_tunnel_handlers_t *handlers, void *ctx) {
    setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
    setsockopt(fd, IPPROTO_TCP, TCP_USER_TIMEOUT, &(int){UNREAD_TIMEOUT}, sizeof(int));
    tb_grpc_socket_t *sock = tb_alloc(sizeof *sock);
    *sock = (tb_grpc_socket_t){.fd = fd, .handlers = handlers, .ctx = ctx};
    if (tls) {
        sock->tunnel = tb_tls_tunnel_open(fd, tls, host, handlers, ctx);
    } else {
        sock->start = tb_timer_new(hand_over_plaintext, sock);
        tb_timer_set(sock->start, 0);
    }
    return sock;
}

void tb_grpc_socket_close(tb_grpc_socket_t *sock) {
    if (!sock)
        return;
    if (sock->tunnel) {
        tb_tls_tunnel_close(sock->tunnel);
    } else {
        tb_timer_free(sock->start);
        epoll_ctl(hang_ups, EPOLL_CTL_DEL, sock->fd, NULL);
        shutdown(sock->fd, SHUT_RDWR);
        close(sock->fd);
    }
    free(sock);
}

bool tb_grpc_socket_has_client_certificate(const tb_grpc_socket_t *sock) {
    return sock->tunnel && tb_tls_tunnel_has_verified_peer(sock->tunnel);
}

bool tb_grpc_socket_is_sending(const tb_grpc_socket_t *sock) {
    return (sock->tunnel && tb_tls_tunnel_is_sending(sock->tunnel)) ||
           tb_socket_is_sending(sock->fd);
}

bool tb_grpc_socket_insert(tb_grpc_socket_t *sock, tb_str_t bytes) {
    if (sock->tunnel)
        return tb_tls_tunnel_insert(sock->tunnel, bytes);
    /* A socket that is writable has room for kilobytes, so it takes them in one piece. */
    return poll(&(struct pollfd){sock->fd, .events = POLLOUT}, 1, 0) == 1 &&
           send(sock->fd, bytes.ptr, bytes.len, MSG_NOSIGNAL) > 0;
}

static struct tcp_info info_of(const tb_grpc_socket_t *sock) {
    struct tcp_info info = {0};
    getsockopt(sock->fd, IPPROTO_TCP, TCP_INFO, &info, &(socklen_t){sizeof info});
    return info;
}

int64_t tb_grpc_socket_received(const tb_grpc_socket_t *sock) {
    return (int64_t)info_of(sock).tcpi_bytes_received;
}

int64_t tb_grpc_socket_net_input(const tb_grpc_socket_t *sock) {
    const struct tcp_info info = info_of(sock);
    return (int64_t)info.tcpi_bytes_received - (int64_t)info.tcpi_bytes_acked;
}
