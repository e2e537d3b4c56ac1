#include "net/httpd.h"

#include "core/list.h"
#include "core/log.h"
#include "core/loop.h"
#include "core/socket.h"

#include <errno.h>
#include <event2/buffer.h>
#include <event2/bufferevent.h>
#include <event2/http.h>
#include <event2/listener.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define CONNECTIONS_MAX 32
/* For the whole of a connection; evhttp's own limit starts again with each byte. */
#define CONNECTION_LIMIT (10 * TB_SECOND)
#define ACCEPT_PAUSE (TB_SECOND / 4)

struct tb_httpd {
    struct evhttp *http;
    struct evconnlistener *listener;
    tb_httpd_options_t options;
    tb_list_t connections; /* The oldest first. */
    size_t connection_count;
    struct bufferevent *arrival; /* Accepted, and not yet among the connections. */
    struct event *arrived;
    tb_timer_t *resume;
    bool cannot_accept;
};

typedef struct {
    tb_link_t link;
    tb_httpd_t *httpd;
    struct evhttp_connection *http;
    struct evbuffer_cb_entry *watch;
    tb_timer_t *overdue;
    tb_httpd_request_t *request; /* NULL unless one waits for its reply. */
    bool is_kept;
} connection_t;

/* Both members are NULL once the connection has closed. */
struct tb_httpd_request {
    connection_t *connection;
    struct evhttp_request *http;
};

/* libevent gives a listener's error callback evhttp's context, not ours. */
static tb_httpd_t *only_server;

/* ---- Connections ---- */

static struct evbuffer *input_of(const connection_t *connection) {
    return bufferevent_get_input(evhttp_connection_get_bufferevent(connection->http));
}

static void detach(tb_httpd_request_t *request) {
    /* evhttp frees a request with its connection, unless it has parted the two after an error. */
    if (!evhttp_request_get_connection(request->http))
        evhttp_request_free(request->http);
    *request = (tb_httpd_request_t){0};
}

static void on_closed(struct evhttp_connection *http, void *ctx) {
    (void)http;
    connection_t *connection = ctx;
    if (connection->request)
        detach(connection->request);
    evbuffer_remove_cb_entry(input_of(connection), connection->watch);
    tb_list_remove(&connection->link);
    connection->httpd->connection_count--;
    tb_timer_free(connection->overdue);
    free(connection);
}

static void hang_up(void *connection) {
    evhttp_connection_free(((connection_t *)connection)->http);
}

/* evhttp itself would buffer without limit the bytes after a request, and an endless chunk size. */
static void on_input(struct evbuffer *input, const struct evbuffer_cb_info *change, void *ctx) {
    (void)change;
    const connection_t *connection = ctx;
    const tb_httpd_options_t *limits = &connection->httpd->options;
    if (evbuffer_get_length(input) > 8 * limits->headers_max + limits->body_max)
        tb_timer_set(connection->overdue, 0);
}

/* The oldest gives way, so that idle clients cannot shut out a probe or the operator. */
static void make_room(tb_httpd_t *httpd) {
    TB_LIST_EACH (link, &httpd->connections) {
        connection_t *connection = TB_OWNER(link, connection_t, link);
        if (!connection->is_kept) {
            hang_up(connection);
            return;
        }
    }
    hang_up(TB_OWNER(tb_list_first(&httpd->connections), connection_t, link));
}

static void track(tb_httpd_t *httpd, struct evhttp_connection *http) {
    if (httpd->connection_count == CONNECTIONS_MAX)
        make_room(httpd);
    connection_t *connection = tb_alloc(sizeof *connection);
    *connection =
        (connection_t){.httpd = httpd, .http = http, .overdue = tb_timer_new(hang_up, connection)};
    connection->watch = evbuffer_add_cb(input_of(connection), on_input, connection);
    evhttp_connection_set_closecb(http, on_closed, connection);
    tb_timer_set(connection->overdue, CONNECTION_LIMIT);
    tb_list_append(&httpd->connections, &connection->link);
    httpd->connection_count++;
}

size_t tb_httpd_unsent_bytes(void) {
    size_t bytes = 0;
    if (!only_server)
        return 0;
    TB_LIST_EACH (link, &only_server->connections)
        bytes += evbuffer_get_length(bufferevent_get_output(
            evhttp_connection_get_bufferevent(TB_OWNER(link, connection_t, link)->http)));
    return bytes;
}

/* ---- Accepting ---- */

static void resume(void *httpd) {
    evconnlistener_enable(((tb_httpd_t *)httpd)->listener);
}

/* evhttp 2.1 tells of a new connection only by asking for its bufferevent, whose callbacks then
 * get the connection as their context. So accepting stops until on_arrived has looked, which also
 * keeps a flood of connections from holding up the loop. */
static struct bufferevent *on_accept(struct event_base *base, void *ctx) {
    tb_httpd_t *httpd = ctx;
    httpd->arrival = bufferevent_socket_new(base, -1, 0);
    if (!httpd->arrival)
        tb_die("out of memory; raise the process's memory limit");
    bufferevent_incref(httpd->arrival);
    httpd->cannot_accept = false;
    evconnlistener_disable(httpd->listener);
    event_active(httpd->arrived, 0, 0);
    return httpd->arrival;
}

static void on_arrived(int fd, short what, void *ctx) {
    (void)fd, (void)what;
    tb_httpd_t *httpd = ctx;
    void *http; /* NULL if evhttp has given it up. */
    bufferevent_getcb(httpd->arrival, NULL, NULL, NULL, &http);
    bufferevent_decref(httpd->arrival);
    if (http)
        track(httpd, http);
    resume(httpd);
}

/* The connection stays in the backlog, so trying again at once would spin. */
static void on_accept_failed(struct evconnlistener *listener, void *unused) {
    (void)unused;
    if (!only_server->cannot_accept)
        tb_log(TB_WARN, "cannot accept an HTTP connection: %s; check the limit on open files",
               strerror(errno));
    only_server->cannot_accept = true;
    evconnlistener_disable(listener);
    tb_timer_set(only_server->resume, ACCEPT_PAUSE);
}

/* ---- Requests ---- */

static void on_request(struct evhttp_request *http, void *ctx) {
    tb_httpd_t *httpd = ctx;
    TB_LIST_EACH (link, &httpd->connections) {
        connection_t *connection = TB_OWNER(link, connection_t, link);
        if (connection->http != evhttp_request_get_connection(http))
            continue;
        connection->request = tb_alloc(sizeof *connection->request);
        *connection->request = (tb_httpd_request_t){connection, http};
        httpd->options.handle(httpd->options.ctx, connection->request);
        return;
    }
}

const char *tb_httpd_method(const tb_httpd_request_t *request) {
    switch (evhttp_request_get_command(request->http)) {
    case EVHTTP_REQ_HEAD:
        return "HEAD";
    case EVHTTP_REQ_POST:
        return "POST";
    case EVHTTP_REQ_DELETE:
        return "DELETE";
    default:
        return "GET";
    }
}

tb_str_t tb_httpd_path(const tb_httpd_request_t *request) {
    return tb_str(evhttp_uri_get_path(evhttp_request_get_evhttp_uri(request->http)));
}

tb_str_t tb_httpd_header(const tb_httpd_request_t *request, const char *name) {
    return tb_str(evhttp_find_header(evhttp_request_get_input_headers(request->http), name));
}

tb_str_t tb_httpd_body(const tb_httpd_request_t *request) {
    struct evbuffer *body = evhttp_request_get_input_buffer(request->http);
    return (tb_str_t){(const char *)evbuffer_pullup(body, -1), evbuffer_get_length(body)};
}

void tb_httpd_peer_host(const tb_httpd_request_t *request, char *out, size_t size) {
    struct bufferevent *socket = evhttp_connection_get_bufferevent(request->connection->http);
    tb_socket_peer_host(bufferevent_getfd(socket), out, size);
}

void tb_httpd_keep(tb_httpd_request_t *request, tb_ms_t limit) {
    request->connection->is_kept = true;
    tb_timer_set(request->connection->overdue, limit);
}

void tb_httpd_add_header(tb_httpd_request_t *request, const char *name, const char *value) {
    if (request->http)
        evhttp_add_header(evhttp_request_get_output_headers(request->http), name, value);
}

void tb_httpd_reply(tb_httpd_request_t *request, int status, const char *content_type,
                    tb_str_t body) {
    char length[32];
    snprintf(length, sizeof length, "%zu", body.len);
    tb_httpd_add_header(request, "Content-Type", content_type);
    tb_httpd_add_header(request, "Content-Length", length);
    tb_httpd_add_header(request, "Connection", "close");
    struct evhttp_request *http = request->http;
    if (request->connection)
        request->connection->request = NULL;
    free(request);
    if (!http)
        return;
    /* Otherwise evhttp would keep the connection of an HTTP/1.0 client that asks for keep-alive. */
    evhttp_clear_headers(evhttp_request_get_input_headers(http));
    if (evhttp_request_get_command(http) != EVHTTP_REQ_HEAD)
        evbuffer_add(evhttp_request_get_output_buffer(http), body.ptr, body.len);
    evhttp_send_reply(http, status, NULL, NULL);
}

/* ---- The server ---- */

int tb_httpd_listen(const char *setting, const char *listen, tb_err_t *err) {
    tb_address_t address;
    const int fd =
        tb_address_parse(listen, &address, err) ? tb_socket_listen_one(&address, err) : -1;
    if (fd < 0)
        tb_err_set(err, "cannot listen on %s: %s; change %s, or free that address", listen,
                   err->text, setting);
    return fd;
}

tb_httpd_t *tb_httpd_open(int fd, const tb_httpd_options_t *options) {
    tb_httpd_t *httpd = only_server = tb_alloc(sizeof *httpd);
    *httpd = (tb_httpd_t){
        .http = evhttp_new(tb_loop()),
        .listener = evconnlistener_new(tb_loop(), NULL, NULL,
                                       LEV_OPT_CLOSE_ON_FREE | LEV_OPT_CLOSE_ON_EXEC, 0, fd),
        .options = *options,
        .arrived = tb_loop_event(-1, 0, on_arrived, httpd),
        .resume = tb_timer_new(resume, httpd),
    };
    if (!httpd->http || !httpd->listener || !evhttp_bind_listener(httpd->http, httpd->listener))
        tb_die("out of memory; raise the process's memory limit");
    tb_list_init(&httpd->connections);
    evconnlistener_set_error_cb(httpd->listener, on_accept_failed);
    const int changing_methods = options->body_max > 0 ? EVHTTP_REQ_POST | EVHTTP_REQ_DELETE : 0;
    evhttp_set_allowed_methods(httpd->http, EVHTTP_REQ_GET | EVHTTP_REQ_HEAD | changing_methods);
    evhttp_set_max_headers_size(httpd->http, (ev_ssize_t)options->headers_max);
    evhttp_set_max_body_size(httpd->http, (ev_ssize_t)options->body_max);
    evhttp_set_bevcb(httpd->http, on_accept, httpd);
    evhttp_set_gencb(httpd->http, on_request, httpd);
    return httpd;
}

void tb_httpd_close(tb_httpd_t *httpd) {
    evhttp_free(httpd->http);
    event_free(httpd->arrived);
    tb_timer_free(httpd->resume);
    free(httpd);
}
