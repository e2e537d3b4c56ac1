#include "isolate/forwarder.h"

#include "core/file.h"
#include "isolate/flow.h"
#include "net/dial.h"
#include "net/tls.h"
#include "net/tls_tunnel.h"

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <openssl/ssl.h>
#include <stdlib.h>
#include <sys/socket.h>

/* Further connections wait in the listener's queue. */
#define CONNECTIONS_MAX 200
#define ACCEPT_PAUSE (TB_SECOND / 10)

typedef struct {
    int command_fd, api_fd;
    tb_tls_tunnel_t *tunnel;
    tb_flow_t *requests, *responses;
} connection_t;

static struct {
    const tb_forward_target_t *target;
    struct event *listener;
    tb_timer_t *pause;
    size_t count;
} forwarder;

static void close_connection(connection_t *connection) {
    tb_flow_free(connection->requests);
    tb_flow_free(connection->responses);
    if (connection->tunnel)
        tb_tls_tunnel_close(connection->tunnel);
    tb_close(connection->command_fd);
    tb_close(connection->api_fd);
    free(connection);
    forwarder.count--;
}

/* The API may have answered before it stopped reading, so the responses go on. */
static void on_requests_ended(void *ctx, bool is_broken) {
    (void)is_broken;
    shutdown(((connection_t *)ctx)->api_fd, SHUT_WR);
}

static void on_responses_ended(void *connection, bool is_broken) {
    (void)is_broken;
    close_connection(connection);
}

static void send_at_once(int fd) {
    setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &(int){1}, sizeof(int));
}

static void join(void *ctx, int api_fd) {
    static const tb_flow_handlers_t requests = {.ended = on_requests_ended};
    static const tb_flow_handlers_t responses = {.ended = on_responses_ended};
    connection_t *connection = ctx;
    connection->api_fd = api_fd;
    connection->requests = tb_flow_new(connection->command_fd, api_fd, &requests, connection);
    connection->responses = tb_flow_new(api_fd, connection->command_fd, &responses, connection);
}

/* The command's HTTP client shows this to its user. */
static void refuse(connection_t *connection, const char *cause) {
    tb_err_t response;
    tb_err_set(&response,
               "HTTP/1.1 502 Bad Gateway\r\ncontent-type: text/plain\r\nconnection: close\r\n\r\n"
               "tightbeam exec cannot reach the HTTP API: %s; check that the instance is running\n",
               cause);
    tb_write_all(connection->command_fd, tb_str(response.text));
    shutdown(connection->command_fd, SHUT_WR);
    close_connection(connection);
}

static void on_tunnel_closed(void *ctx, const char *cause) {
    connection_t *connection = ctx;
    if (connection->api_fd < 0) {
        refuse(connection, cause ? cause : "it closed the connection");
        return;
    }
    /* The responses end once the rest of them has been passed on. */
    tb_tls_tunnel_close(connection->tunnel);
    connection->tunnel = NULL;
}

static void on_dialled(void *ctx, int fd, const char *cause) {
    static const tb_tunnel_handlers_t handlers = {.ready = join, .closed = on_tunnel_closed};
    connection_t *connection = ctx;
    if (fd < 0) {
        refuse(connection, cause);
        return;
    }
    send_at_once(fd);
    if (!forwarder.target->cert_file) {
        join(connection, fd);
        return;
    }
    /* The file is read each time, since the certificate may be renewed while the command runs. */
    SSL_CTX *context = tb_tls_for_own_api(forwarder.target->cert_file);
    connection->tunnel =
        tb_tls_tunnel_open(fd, context, forwarder.target->certified_host, &handlers, connection);
    SSL_CTX_free(context);
}

static void await_connection(void *unused) {
    (void)unused;
    event_add(forwarder.listener, NULL);
}

static void on_connection(int listener, short what, void *unused) {
    (void)what;
    const int fd = forwarder.count < CONNECTIONS_MAX
                       ? accept4(listener, NULL, NULL, SOCK_CLOEXEC | SOCK_NONBLOCK)
                       : -1;
    if (fd < 0) {
        tb_timer_set(forwarder.pause, ACCEPT_PAUSE);
        return;
    }
    send_at_once(fd);
    connection_t *connection = tb_alloc(sizeof *connection);
    *connection = (connection_t){.command_fd = fd, .api_fd = -1};
    forwarder.count++;
    tb_dial_start(&forwarder.target->address, on_dialled, connection);
    await_connection(unused);
}

void tb_forwarder_start(int listener, const tb_forward_target_t *target) {
    forwarder.target = target;
    forwarder.listener = tb_loop_event(listener, EV_READ, on_connection, NULL);
    forwarder.pause = tb_timer_new(await_connection, NULL);
    await_connection(NULL);
}
