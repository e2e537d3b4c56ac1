/* A client's bytes on a connection of the HTTP API, up to the point where a body is read as JSON.
 * 0: the server has no token. 1: it has the token "t". */
#include "http/access.h"
#include "http/connection.h"
#include "http/naming.h"
#include "http/route.h"
#include "support.h"

#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>

/* So that neither direction of the socket fills up. */
#define INPUT_MAX (40 * TB_KIB)

typedef struct {
    tb_http_conn_t *conn;
    const tb_http_head_t *head;
    tb_buf_t body;
    bool is_answered;
} request_t;

static tb_conf_t conf;
static tb_access_t *access_of_conf;
static tb_buf_t *noted;
static size_t open_requests;

static void *begin(tb_http_conn_t *conn, const tb_http_head_t *head) {
    REQUIRE(open_requests++ == 0);
    request_t *request = tb_alloc(sizeof *request);
    *request = (request_t){.conn = conn, .head = head};
    return request;
}

static void fail(void *arg, const tb_api_error_t *error) {
    request_t *request = arg;
    REQUIRE(!request->is_answered && error->status >= 400 && error->cause.text[0]);
    tb_http_route(request->head, &(tb_http_route_t){0}, &(tb_api_error_t){0});
    request->is_answered = true;
    tb_http_conn_respond(request->conn, error->status, TB_STR(""), TB_STR("no"));
}

static void on_head(void *arg) {
    request_t *request = arg;
    REQUIRE(request->head->lines.len <= TB_HTTP_HEAD_MAX);
    tb_str_t headers = tb_http_head_headers(request->head);
    for (tb_header_t header; tb_http_head_next(&headers, &header);)
        REQUIRE(tb_header_is_well_formed(header));
    tb_http_route_t route;
    tb_api_error_t error;
    char name[TB_CONVERSATION_SIZE];
    if (tb_http_route(request->head, &route, &error) &&
        tb_http_access_check(access_of_conf, &conf, request->head, &error) &&
        tb_conversation_of_head(request->head, TB_STR(TB_DEFAULT_CLIENT), name, &error)) {
        REQUIRE(!name[0] || tb_conversation_name_valid(tb_str(name)));
        tb_http_conn_accept(request->conn);
    } else {
        fail(request, &error);
    }
}

static void on_body(void *arg, tb_str_t piece) {
    request_t *request = arg;
    REQUIRE(!request->is_answered);
    tb_buf_add(&request->body, piece);
}

static void on_whole(void *arg) {
    request_t *request = arg;
    REQUIRE(!request->is_answered);
    REQUIRE(request->head->is_chunked || request->body.len == request->head->content_length);
    note(noted, (int)request->head->method, tb_buf_str(&request->head->lines));
    note(noted, 0, tb_buf_str(&request->body));
    request->is_answered = true;
    tb_http_conn_begin_stream(request->conn, TB_STR(""));
    tb_http_conn_send(request->conn, tb_buf_str(&request->body));
    tb_http_conn_end_stream(request->conn);
}

static void on_drained(void *request) {
    REQUIRE(!((request_t *)request)->is_answered);
}

static void end(void *arg) {
    request_t *request = arg;
    open_requests--;
    tb_buf_free(&request->body);
    free(request);
}

static void read_responses(int fd) {
    char bytes[4096];
    do
        run_loop();
    while (recv(fd, bytes, sizeof bytes, 0) > 0);
}

static void serve(tb_str_t input, cutter_t *cut, tb_buf_t *seen) {
    static const tb_http_conn_handlers_t handlers = {begin, on_head,    on_body, on_whole,
                                                     fail,  on_drained, end};
    int fds[2];
    open_pair(fds);
    noted = seen;
    tb_http_conn_open(fds[0], NULL, &handlers);
    while (input.len > 0) {
        send_pieces(fds[1], cut(&input), take_all);
        read_responses(fds[1]);
    }
    close(fds[1]);
    run_loop();
    REQUIRE(tb_http_conns_count() == 0 && tb_http_conns_busy() == 0 && open_requests == 0);
}

void fuzz(tb_pool_t *pool, unsigned mode, tb_str_t input) {
    (void)pool;
    static const tb_host_ops_t no_ops;
    if (!access_of_conf)
        access_of_conf = tb_access_new(tb_host_new(&no_ops, &conf), NULL);
    conf.grpc.auth = mode % 2 ? TB_AUTH_TOKEN : TB_AUTH_NONE;
    conf.grpc.token_hash = tb_sha256(TB_STR("t"));
    conf.http.is_loopback = true;
    conf.http.client_timeout = conf.http.idle_timeout = TB_DAY;
    tb_http_conns_configure(&conf);
    require_same_in_pieces(serve, take(&input, INPUT_MAX));
}
