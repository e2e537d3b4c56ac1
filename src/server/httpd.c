#include "server/httpd.h"

#include "core/list.h"
#include "core/log.h"
#include "core/loop.h"

#include <errno.h>
#include <event2/buffer.h>
#include <event2/bufferevent.h>
#include <event2/http.h>
#include <event2/listener.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define CONNECTIONS_MAX 32
#define HEADERS_MAX (8 * TB_KIB)
/* evhttp itself would buffer without limit the bytes after a request, and an endless chunk size. */
#define UNREAD_MAX (8 * HEADERS_MAX)
/* For the whole of a connection; evhttp's own limit starts again with each byte. */
#define CONNECTION_LIMIT (10 * TB_SECOND)
#define ACCEPT_PAUSE (TB_SECOND / 4)

struct tb_httpd {
    struct evhttp *http;
    struct evconnlistener *listener;
    tb_httpd_handler_t *handler;
    void *ctx;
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
} connection_t;

/* libevent gives a listener's error callback evhttp's context, not ours. */
static tb_httpd_t *only_server;

/* ---- Connections ---- */

static struct evbuffer *input_of(const connection_t *connection) {
    return bufferevent_get_input(evhttp_connection_get_bufferevent(connection->http));
}

static void on_closed(struct evhttp_connection *http, void *ctx) {
    (void)http;
    connection_t *connection = ctx;
    evbuffer_remove_cb_entry(input_of(connection), connection->watch);
    tb_list_remove(&connection->link);
    connection->httpd->connection_count--;
    tb_timer_free(connection->overdue);
    free(connection);
}

static void hang_up(void *connection) {
    evhttp_connection_free(((connection_t *)connection)->http);
}

static void on_input(struct evbuffer *input, const struct evbuffer_cb_info *change, void *ctx) {
    (void)change;
    if (evbuffer_get_length(input) > UNREAD_MAX)
        tb_timer_set(((connection_t *)ctx)->overdue, 0);
}

static void track(tb_httpd_t *httpd, struct evhttp_connection *http) {
    /* The oldest gives way, so that idle clients cannot shut out a probe. */
    if (httpd->connection_count == CONNECTIONS_MAX)
        hang_up(TB_OWNER(tb_list_first(&httpd->connections), connection_t, link));
    connection_t *connection = tb_alloc(sizeof *connection);
    *connection =
        (connection_t){.httpd = httpd, .http = http, .overdue = tb_timer_new(hang_up, connection)};
    connection->watch = evbuffer_add_cb(input_of(connection), on_input, connection);
    evhttp_connection_set_closecb(http, on_closed, connection);
    tb_timer_set(connection->overdue, CONNECTION_LIMIT);
    tb_list_append(&httpd->connections, &connection->link);
    httpd->connection_count++;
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

static void on_request(struct evhttp_request *request, void *ctx) {
    const tb_httpd_t *httpd = ctx;
    tb_page_t page = {.status = HTTP_OK, .content_type = "text/plain; charset=utf-8"};
    httpd->handler(httpd->ctx, tb_str(evhttp_uri_get_path(evhttp_request_get_evhttp_uri(request))),
                   &page);
    char length[32];
    snprintf(length, sizeof length, "%zu", page.body.len);
    struct evkeyvalq *headers = evhttp_request_get_output_headers(request);
    evhttp_add_header(headers, "Content-Type", page.content_type);
    evhttp_add_header(headers, "Content-Length", length);
    evhttp_add_header(headers, "Connection", "close");
    /* Otherwise evhttp would keep the connection of an HTTP/1.0 client that asks for keep-alive. */
    evhttp_clear_headers(evhttp_request_get_input_headers(request));
    if (evhttp_request_get_command(request) != EVHTTP_REQ_HEAD)
        evbuffer_add(evhttp_request_get_output_buffer(request), page.body.data, page.body.len);
    tb_buf_free(&page.body);
    evhttp_send_reply(request, page.status, NULL, NULL);
}

tb_httpd_t *tb_httpd_open(int fd, tb_httpd_handler_t *handler, void *ctx) {
    tb_httpd_t *httpd = only_server = tb_alloc(sizeof *httpd);
    *httpd = (tb_httpd_t){
        .http = evhttp_new(tb_loop()),
        .listener = evconnlistener_new(tb_loop(), NULL, NULL,
                                       LEV_OPT_CLOSE_ON_FREE | LEV_OPT_CLOSE_ON_EXEC, 0, fd),
        .handler = handler,
        .ctx = ctx,
        .arrived = tb_loop_event(-1, 0, on_arrived, httpd),
        .resume = tb_timer_new(resume, httpd),
    };
    if (!httpd->http || !httpd->listener || !evhttp_bind_listener(httpd->http, httpd->listener))
        tb_die("out of memory; raise the process's memory limit");
    tb_list_init(&httpd->connections);
    evconnlistener_set_error_cb(httpd->listener, on_accept_failed);
    evhttp_set_allowed_methods(httpd->http, EVHTTP_REQ_GET | EVHTTP_REQ_HEAD);
    evhttp_set_max_headers_size(httpd->http, HEADERS_MAX);
    evhttp_set_max_body_size(httpd->http, 0);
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
