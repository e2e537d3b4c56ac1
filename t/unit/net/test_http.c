/* The HTTP client, against a loopback server on the same event loop. */
#include "core/loop.h"
#include "net/http.h"
#include "net/retry_after.h"
#include "support/talk.h"

#include <arpa/inet.h>
#include <event2/buffer.h>
#include <event2/bufferevent.h>
#include <event2/listener.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#define OK "HTTP/1.1 200 OK\r\nContent-Length: 2\r\nX-Name: value\r\n\r\nhi"
#define CONNECTIONS_MAX 4

typedef struct {
    tb_http_t *http;
    char url[64];
    struct evconnlistener *listener;
    struct bufferevent *connections[CONNECTIONS_MAX];
    size_t connection_count;
    const char *reply; /* To each request. NULL hangs up. */
    tb_buf_t heads;    /* Of the requests. */
    tb_http_call_t *call;
    bool cancels_at_head;
    tb_buf_t seen; /* By the handlers. */
    tb_http_outcome_t outcome;
} rig_t;

static void on_request(struct bufferevent *connection, void *arg) {
    rig_t *rig = arg;
    struct evbuffer *input = bufferevent_get_input(connection);
    const ev_ssize_t len = evbuffer_search(input, "\r\n\r\n", 4, NULL).pos;
    if (len < 0)
        return;
    tb_buf_add(&rig->heads, (tb_str_t){(const char *)evbuffer_pullup(input, len), (size_t)len});
    evbuffer_drain(input, evbuffer_get_length(input));
    if (rig->reply)
        evbuffer_add_printf(bufferevent_get_output(connection), "%s", rig->reply);
    else
        shutdown(bufferevent_getfd(connection), SHUT_WR);
}

static void on_hang_up(struct bufferevent *connection, short what, void *arg) {
    (void)connection, (void)what;
    const rig_t *rig = arg;
    if (rig->cancels_at_head)
        tb_loop_stop();
}

static void on_accept(struct evconnlistener *listener, int fd, struct sockaddr *peer, int len,
                      void *arg) {
    (void)listener, (void)peer, (void)len;
    rig_t *rig = arg;
    assert_true(rig->connection_count < CONNECTIONS_MAX);
    struct bufferevent *connection = bufferevent_socket_new(tb_loop(), fd, BEV_OPT_CLOSE_ON_FREE);
    bufferevent_setcb(connection, on_request, NULL, on_hang_up, rig);
    bufferevent_enable(connection, EV_READ);
    rig->connections[rig->connection_count++] = connection;
}

static int setup(void **state) {
    rig_t *rig = *state = tb_alloc(sizeof *rig);
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
    socklen_t len = sizeof address;
    rig->listener = evconnlistener_new_bind(tb_loop(), on_accept, rig, LEV_OPT_CLOSE_ON_FREE, -1,
                                            (struct sockaddr *)&address, (int)len);
    getsockname(evconnlistener_get_fd(rig->listener), (struct sockaddr *)&address, &len);
    snprintf(rig->url, sizeof rig->url, "http://127.0.0.1:%d/path", ntohs(address.sin_port));
    rig->http = tb_http_new();
    return 0;
}

static int teardown(void **state) {
    rig_t *rig = *state;
    tb_http_free(rig->http);
    for (size_t i = 0; i < rig->connection_count; i++)
        bufferevent_free(rig->connections[i]);
    evconnlistener_free(rig->listener);
    tb_buf_free(&rig->heads);
    tb_buf_free(&rig->seen);
    free(rig);
    return 0;
}

#define RIG_TEST(function) cmocka_unit_test_setup_teardown(function, setup, teardown)

static void on_head(void *ctx, int status) {
    rig_t *rig = ctx;
    tb_buf_printf(&rig->seen, "%d %s ", status, tb_http_header(rig->call, "x-name"));
    if (rig->cancels_at_head)
        tb_http_cancel(rig->call);
}

static void on_body(void *ctx, tb_str_t bytes) {
    rig_t *rig = ctx;
    tb_buf_add(&rig->seen, bytes);
}

static void on_ended(void *ctx, tb_http_outcome_t outcome, const char *detail) {
    rig_t *rig = ctx;
    rig->outcome = outcome;
    tb_buf_printf(&rig->seen, "|%s", outcome == TB_HTTP_DONE ? "" : detail);
    tb_loop_stop();
}

static tb_str_t run(rig_t *rig, tb_http_request_t request, const char *reply) {
    static const tb_http_handlers_t handlers = {
        .head = on_head, .body = on_body, .ended = on_ended};
    request.url = rig->url;
    if (!request.stall_timeout)
        request.stall_timeout = 30 * TB_SECOND;
    rig->reply = reply;
    rig->seen.len = 0;
    rig->call = tb_http_start(rig->http, &request, &handlers, rig);
    tb_loop_run();
    return tb_buf_str(&rig->seen);
}

static const tb_http_request_t get = {.method = "GET"};

static void test_any_method_shares_one_connection(void **state) {
    rig_t *rig = *state;
    assert_str(run(rig, get, "HTTP/1.1 103 Early Hints\r\n\r\n" OK), "200 value hi|");
    tb_buf_t body = {0};
    tb_buf_printf(&body, "%*s", 2 * (int)TB_MIB, "");
    const char *const headers[] = {"X-Mine: 1", NULL};
    assert_str(run(rig, (tb_http_request_t){"PATCH", .headers = headers, .body = &body}, OK),
               "200 value hi|");
    assert_int_equal(rig->connection_count, 1);
    assert_has(tb_buf_str(&rig->heads), "PATCH /path HTTP/1.1");
    assert_has(tb_buf_str(&rig->heads), "X-Mine: 1");
    assert_false(tb_str_has(tb_buf_str(&rig->heads), "Expect"));
}

static void test_a_request_is_not_sent_again(void **state) {
    rig_t *rig = *state;
    run(rig, get, OK);
    assert_has(run(rig, get, NULL), "closed before any response");
    assert_int_equal(rig->outcome, TB_HTTP_BROKEN);
    assert_int_equal(tb_talk_count(tb_buf_str(&rig->heads), "GET /path"), 2);
}

static void test_a_connection_to_llama_cpp_is_used_once(void **state) {
    rig_t *rig = *state;
    run(rig, get, "HTTP/1.1 200 OK\r\nServer: llama.cpp\r\nContent-Length: 0\r\n\r\n");
    run(rig, get, OK);
    assert_int_equal(rig->connection_count, 2);
}

static void test_silence_ends_a_call(void **state) {
    rig_t *rig = *state;
    run(rig, get, OK);
    run(rig, (tb_http_request_t){"GET", .stall_timeout = 200}, "");
    assert_int_equal(rig->outcome, TB_HTTP_STALLED);
}

static void test_a_handler_may_cancel_which_closes_the_connection(void **state) {
    rig_t *rig = *state;
    rig->cancels_at_head = true;
    assert_str(run(rig, get, "HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nhi"), "200  ");
}

static void test_headers_are_bounded(void **state) {
    tb_buf_t reply = {0};
    tb_buf_puts(&reply, "HTTP/1.1 200 OK\r\n");
    while (reply.len <= TB_HTTP_HEAD_MAX)
        tb_buf_printf(&reply, "X-Filler: %01000d\r\n", 0);
    assert_str(run(*state, get, reply.data), "|the response's headers are too large");
    tb_buf_free(&reply);
}

/* The server is the proxy too, and would then see a whole URL in the request's line. */
static void test_plain_http_takes_no_proxy(void **state) {
    static const char *const names[] = {"http_proxy", "https_proxy", "all_proxy"};
    rig_t *rig = *state;
    unsetenv("no_proxy");
    unsetenv("NO_PROXY");
    for (size_t i = 0; i < TB_COUNT(names); i++)
        setenv(names[i], rig->url, 1);
    run(rig, get, OK);
    assert_has(tb_buf_str(&rig->heads), "GET /path ");
}

static void test_an_extra_ca_must_be_pem(void **state) {
    rig_t *rig = *state;
    tb_err_t err;
    assert_false(tb_http_trust(rig->http, TB_STR("text"), &err));
    assert_false(tb_http_trust(
        rig->http, TB_STR("-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n"), &err));
    assert_has(tb_str(err.text), "PEM");
}

static void test_retry_after_is_read_in_every_form(void **state) {
    (void)state;
    assert_int_equal(tb_retry_after("250", "7"), 250);
    assert_int_equal(tb_retry_after("soon", "1.5"), 1500);
    assert_int_equal(tb_retry_after("", "99999999999"), UINT32_MAX);
    assert_int_equal(tb_retry_after("nan", "-3"), 0);
    assert_int_equal(tb_retry_after("", "Wed, 21 Oct 2015 07:28:00 GMT"), 0);
    char date[64];
    strftime(date, sizeof date, "%a, %d %b %Y %T GMT", gmtime(&(time_t){time(NULL) + 600}));
    assert_in_range(tb_retry_after("", date), 540000, 600000);
}

int main(void) {
    signal(SIGPIPE, SIG_IGN);
    const struct CMUnitTest tests[] = {
        RIG_TEST(test_any_method_shares_one_connection),
        RIG_TEST(test_a_request_is_not_sent_again),
        RIG_TEST(test_a_connection_to_llama_cpp_is_used_once),
        RIG_TEST(test_silence_ends_a_call),
        RIG_TEST(test_a_handler_may_cancel_which_closes_the_connection),
        RIG_TEST(test_headers_are_bounded),
        RIG_TEST(test_plain_http_takes_no_proxy),
        RIG_TEST(test_an_extra_ca_must_be_pem),
        RIG_TEST(test_retry_after_is_read_in_every_form),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
