#include "http/connection.h"

#include "core/list.h"
#include "core/loop.h"
#include "core/shares.h"
#include "core/socket.h"
#include "host/host.h"
#include "http/error.h"
#include "http/framing.h"
#include "http/reader.h"
#include "http/socket.h"
#include "net/stalls.h"

#include <stdlib.h>

/* The most that is read beyond the request that is being answered. */
#define AHEAD_MAX (16 * TB_KIB)
/* Each part of a body that has this size must come within http.client_timeout. */
#define BODY_STEP (64 * TB_KIB)
/* An unwanted body of up to this size is read to its end, to keep the connection. */
#define SKIPPED_MAX TB_MIB
/* No event tells when TCP has delivered our last bytes. */
#define DELIVERY_POLL 10

typedef enum {
    IDLE,
    HEAD,
    BODY,
    WHOLE,
    /* What the client still sends is read and dropped. Closing with bytes unread would reset the
     * connection, and the client might then never see our response. */
    CLOSING,
} state_t;

struct tb_http_conn {
    tb_link_t link;
    tb_http_socket_t *sock;
    const tb_http_conn_handlers_t *handlers;
    char holder[TB_CLIENT_NAME_SIZE]; /* Its latest client or, before any, its address. */
    tb_holding_t holding;
    state_t state;
    tb_buf_t ahead;
    tb_stall_watch_t upload, download;

    /* The timer is moved only when it would be late, so a deadline can be put off at no cost. */
    tb_timer_t *timer;
    tb_ms_t timer_due, input_deadline, output_deadline;

    struct current {
        tb_http_reader_t *reader;
        void *request; /* From `begin` to `end`. */
        size_t step_bytes, body_bytes;
        bool is_busy, is_whole, is_answered, keeps_alive, has_ended_output;
    } current;
};

static struct {
    tb_list_t busy, others; /* Each is in one of the two. The oldest comes first. */
    size_t count, busy_count;
    tb_ms_t client_timeout, idle_timeout;
    bool is_draining, has_clients;
    tb_shares_t busy_by_holder, others_by_holder;
} all;

#define CONN_AT(at) TB_OWNER(at, tb_http_conn_t, link)

static const tb_http_head_t *head_of(const tb_http_conn_t *conn) {
    return tb_http_reader_head(conn->current.reader);
}

static void wake_by(tb_http_conn_t *conn, tb_ms_t deadline) {
    if (deadline >= conn->timer_due)
        return;
    conn->timer_due = deadline;
    tb_timer_set(conn->timer, deadline - tb_clock_now());
}

static void wait_for_client(tb_http_conn_t *conn, tb_ms_t *deadline, tb_ms_t limit) {
    *deadline = tb_clock_now() + limit;
    wake_by(conn, *deadline);
}

static void set_busy(tb_http_conn_t *conn, bool is_busy) {
    all.busy_count += (size_t)is_busy - (size_t)conn->current.is_busy;
    conn->current.is_busy = is_busy;
    tb_list_remove(&conn->link);
    tb_list_append(is_busy ? &all.busy : &all.others, &conn->link);
    tb_holding_set(&conn->holding, is_busy ? &all.busy_by_holder : &all.others_by_holder,
                   tb_str(conn->holder), all.has_clients);
}

static void end_request(tb_http_conn_t *conn) {
    void *request = conn->current.request;
    conn->current.request = NULL;
    tb_stall_watch_update(&conn->upload, 0, 0);
    if (request)
        conn->handlers->end(request);
}

static void close_conn(void *arg) {
    tb_http_conn_t *conn = arg;
    end_request(conn);
    set_busy(conn, false);
    tb_list_remove(&conn->link);
    tb_holding_drop(&conn->holding);
    all.count--;
    tb_stall_watch_update(&conn->download, 0, 0);
    tb_http_reader_free(conn->current.reader);
    tb_buf_free(&conn->ahead);
    tb_timer_free(conn->timer);
    tb_http_socket_close(conn->sock);
    free(conn);
}

/* ---- Responding ---- */

static void put_head(tb_http_conn_t *conn, tb_http_response_head_t response) {
    const tb_http_head_t *head = head_of(conn);
    /* A client that waits for "100 Continue" may or may not send its body after a refusal. */
    const bool can_skip =
        !head->is_chunked && head->content_length <= SKIPPED_MAX && !head->expects_continue;
    if (all.is_draining || response.body_end == TB_BODY_UNTIL_CLOSE ||
        (!conn->current.is_whole && !can_skip))
        conn->current.keeps_alive = false;
    response.keeps_alive = conn->current.keeps_alive;
    tb_http_put_head(tb_http_socket_output(conn->sock), &response);
    tb_http_socket_flush(conn->sock);
}

static void stop_reading_requests(tb_http_conn_t *conn) {
    conn->state = CLOSING;
    conn->input_deadline = TB_NEVER;
}

static void complete_response(tb_http_conn_t *conn) {
    conn->current.is_answered = true;
    if (!conn->current.keeps_alive)
        stop_reading_requests(conn);
    tb_http_socket_flush(conn->sock);
}

void tb_http_conn_respond(tb_http_conn_t *conn, int status, tb_str_t headers, tb_str_t body) {
    put_head(conn, (tb_http_response_head_t){status, headers, TB_BODY_COUNTED,
                                             .content_length = body.len});
    if (head_of(conn)->method != TB_METHOD_HEAD)
        tb_buf_add(tb_http_socket_output(conn->sock), body);
    complete_response(conn);
}

void tb_http_conn_begin_stream(tb_http_conn_t *conn, tb_str_t headers) {
    const bool has_chunks = !head_of(conn)->is_version_1_0;
    put_head(conn,
             (tb_http_response_head_t){
                 200, headers, .body_end = has_chunks ? TB_BODY_CHUNKED : TB_BODY_UNTIL_CLOSE});
}

void tb_http_conn_send(tb_http_conn_t *conn, tb_str_t bytes) {
    if (bytes.len == 0)
        return;
    if (head_of(conn)->is_version_1_0)
        tb_buf_add(tb_http_socket_output(conn->sock), bytes);
    else
        tb_http_put_chunk(tb_http_socket_output(conn->sock), bytes);
    tb_http_socket_flush(conn->sock);
}

void tb_http_conn_end_stream(tb_http_conn_t *conn) {
    if (!head_of(conn)->is_version_1_0)
        tb_http_put_chunk(tb_http_socket_output(conn->sock), TB_STR(""));
    complete_response(conn);
}

size_t tb_http_conn_unsent(const tb_http_conn_t *conn) {
    return tb_http_socket_unsent(conn->sock);
}

/* ---- Reading a request ---- */

void tb_http_conn_set_client(tb_http_conn_t *conn, tb_str_t client) {
    if (!all.has_clients)
        return;
    tb_str_copy(conn->holder, sizeof conn->holder, client);
    tb_http_socket_set_client(conn->sock, client);
    set_busy(conn, conn->current.is_busy);
}

void tb_http_conn_accept(tb_http_conn_t *conn) {
    set_busy(conn, true);
    if (!head_of(conn)->expects_continue)
        return;
    tb_buf_puts(tb_http_socket_output(conn->sock), "HTTP/1.1 100 Continue\r\n\r\n");
    tb_http_socket_flush(conn->sock);
}

static void fail(tb_http_conn_t *conn, const tb_api_error_t *error) {
    struct current *current = &conn->current;
    current->keeps_alive = false;
    if (current->is_answered) {
        complete_response(conn);
        return;
    }
    if (!current->request)
        current->request = conn->handlers->begin(conn, head_of(conn));
    conn->handlers->fail(current->request, error);
}

static void on_head(tb_http_conn_t *conn) {
    conn->state = BODY;
    wait_for_client(conn, &conn->input_deadline, all.client_timeout);
    conn->current.keeps_alive = head_of(conn)->wants_keep_alive;
    conn->current.request = conn->handlers->begin(conn, head_of(conn));
    conn->handlers->head(conn->current.request);
}

static void on_body(tb_http_conn_t *conn, tb_str_t piece) {
    if (conn->current.is_answered)
        return;
    conn->current.body_bytes += piece.len;
    tb_stall_watch_update(&conn->upload, conn->current.body_bytes, piece.len);
    conn->current.step_bytes += piece.len;
    if (conn->current.step_bytes >= BODY_STEP) {
        conn->current.step_bytes = 0;
        wait_for_client(conn, &conn->input_deadline, all.client_timeout);
    }
    conn->handlers->body(conn->current.request, piece);
}

static void on_whole(tb_http_conn_t *conn) {
    conn->state = WHOLE;
    tb_stall_watch_update(&conn->upload, 0, 0);
    conn->current.is_whole = true;
    conn->input_deadline = TB_NEVER;
    if (conn->current.is_answered)
        tb_http_socket_flush(conn->sock); /* The next request begins after a flush. */
    else
        conn->handlers->whole(conn->current.request);
}

static void read_some(tb_http_conn_t *conn, tb_str_t *input) {
    tb_str_t piece;
    tb_api_error_t error;
    const tb_http_read_t result = tb_http_reader_read(conn->current.reader, input, &piece, &error);
    if (result == TB_READ_HEAD)
        on_head(conn);
    else if (result == TB_READ_BODY)
        on_body(conn, piece);
    else if (result == TB_READ_END)
        on_whole(conn);
    else if (result == TB_READ_ERROR)
        fail(conn, &error);
}

static void begin_head(tb_http_conn_t *conn, tb_str_t *input) {
    /* Some clients send a line break after a body. That begins no request. */
    while (input->len > 0 && (input->ptr[0] == '\r' || input->ptr[0] == '\n'))
        *input = tb_str_skip(*input, 1);
    if (input->len == 0)
        return;
    conn->state = HEAD;
    conn->current.reader = tb_http_reader_new();
    wait_for_client(conn, &conn->input_deadline, all.client_timeout);
}

static void expect_input(const tb_http_conn_t *conn) {
    size_t bytes = conn->ahead.len < AHEAD_MAX ? AHEAD_MAX - conn->ahead.len : 0;
    if (conn->state == CLOSING || (conn->state == BODY && conn->current.is_busy))
        bytes = SIZE_MAX;
    tb_http_socket_expect(conn->sock, bytes);
}

static void on_received(void *arg, tb_str_t input) {
    tb_http_conn_t *conn = arg;
    if (conn->state == IDLE)
        begin_head(conn, &input);
    while (input.len > 0 && (conn->state == HEAD || conn->state == BODY))
        read_some(conn, &input);
    if (conn->state == WHOLE)
        tb_buf_add(&conn->ahead, input);
    expect_input(conn);
}

/* ---- Between requests ---- */

static void take_next_request(tb_http_conn_t *conn) {
    set_busy(conn, false);
    tb_http_reader_free(conn->current.reader);
    conn->current = (struct current){0};
    conn->state = IDLE;
    wait_for_client(conn, &conn->input_deadline, all.idle_timeout);
    tb_buf_t ahead = conn->ahead;
    conn->ahead = (tb_buf_t){0};
    on_received(conn, tb_buf_str(&ahead));
    tb_buf_free(&ahead);
}

static void end_output(tb_http_conn_t *conn) {
    conn->current.has_ended_output = true;
    set_busy(conn, false);
    tb_http_socket_end_output(conn->sock, !conn->current.is_whole);
    wait_for_client(conn, &conn->input_deadline, all.client_timeout);
    expect_input(conn);
}

static void on_flushed(void *arg, size_t written) {
    tb_http_conn_t *conn = arg;
    tb_stall_watch_update(&conn->download, tb_http_socket_unsent(conn->sock), written);
    if (conn->current.is_answered)
        end_request(conn);
    if (tb_http_socket_unsent(conn->sock) > 0) {
        if (written > 0 || conn->output_deadline == TB_NEVER)
            wait_for_client(conn, &conn->output_deadline, all.client_timeout);
        return;
    }
    conn->output_deadline = TB_NEVER;
    if (conn->current.request)
        conn->handlers->drained(conn->current.request);
    else if (conn->state == WHOLE)
        take_next_request(conn);
    else if (conn->state == CLOSING && !conn->current.has_ended_output)
        end_output(conn);
}

/* ---- Waiting too long ---- */

static void time_out_request(tb_http_conn_t *conn) {
    tb_api_error_t error = {.status = 408};
    if (conn->state == HEAD)
        tb_err_set(&error.cause, "the request's headers");
    else
        tb_err_set(&error.cause, "the next %zu KiB of the request's body", BODY_STEP / TB_KIB);
    tb_err_set(&error.cause,
               "%s did not come within %g s; send faster, or raise http.client_timeout",
               error.cause.text, TB_SECONDS(all.client_timeout));
    fail(conn, &error);
}

static void give_up_upload(tb_stall_watch_t *watch) {
    tb_api_error_t error;
    tb_http_fail(&error, 503, TB_STALLED_TEXT);
    fail(TB_OWNER(watch, tb_http_conn_t, upload), &error);
}

static void give_up_download(tb_stall_watch_t *watch) {
    close_conn(TB_OWNER(watch, tb_http_conn_t, download));
}

static void on_timer(void *arg) {
    tb_http_conn_t *conn = arg;
    const tb_ms_t now = tb_clock_now();
    conn->timer_due = TB_NEVER;
    /* The kernel wakes us only once much of its buffer is free, so a slow reader can look dead. */
    if (now >= conn->output_deadline && tb_http_socket_is_read(conn->sock))
        conn->output_deadline = now + all.client_timeout;
    if (now >= conn->input_deadline && (conn->state == HEAD || conn->state == BODY))
        time_out_request(conn);
    if (now >= conn->output_deadline || now >= conn->input_deadline) {
        close_conn(conn);
        return;
    }
    wake_by(conn, conn->input_deadline);
    wake_by(conn, conn->output_deadline);
}

void tb_http_conn_open(int fd, SSL_CTX *tls, const tb_http_conn_handlers_t *handlers) {
    static const tb_http_socket_handlers_t socket_handlers = {on_received, on_flushed, close_conn};
    tb_http_conn_t *conn = tb_alloc(sizeof *conn);
    *conn = (tb_http_conn_t){.sock = tb_http_socket_open(fd, tls, &socket_handlers, conn),
                             .handlers = handlers,
                             .upload.give_way = give_up_upload,
                             .download.give_way = give_up_download,
                             .timer = tb_timer_new(on_timer, conn),
                             .timer_due = TB_NEVER,
                             .output_deadline = TB_NEVER};
    if (all.has_clients)
        tb_socket_peer_host(fd, conn->holder, sizeof conn->holder);
    all.count++;
    set_busy(conn, false);
    wait_for_client(conn, &conn->input_deadline, all.client_timeout);
    expect_input(conn);
}

/* ---- All the connections ---- */

void tb_http_conns_configure(const tb_conf_t *conf) {
    if (all.count == 0) {
        tb_list_init(&all.busy);
        tb_list_init(&all.others);
    }
    all.has_clients = conf->has_clients;
    all.client_timeout = conf->http.client_timeout;
    all.idle_timeout = conf->http.idle_timeout;
}

size_t tb_http_conns_count(void) {
    return all.count;
}

size_t tb_http_conns_busy(void) {
    return all.busy_count;
}

size_t tb_http_conns_in_use(void) {
    if (all.count == 0)
        return 0; /* Without a listener, the lists are not set up. */
    size_t count = all.busy_count;
    TB_LIST_EACH (link, &all.others)
        count += CONN_AT(link)->state != CLOSING;
    return count;
}

bool tb_http_conns_allow_busy(tb_str_t client, size_t limit) {
    return tb_shares_allow_one(&all.busy_by_holder, client, all.busy_count, limit);
}

void tb_http_conns_close_oldest(void) {
    tb_holding_t *holding = tb_shares_oldest_of_largest(&all.others_by_holder);
    close_conn(holding ? TB_OWNER(holding, tb_http_conn_t, holding)
                       : CONN_AT(tb_list_first(&all.others)));
}

void tb_http_conns_drain(void) {
    all.is_draining = true;
}

static bool is_any_sending(const tb_list_t *conns) {
    TB_LIST_EACH (link, conns)
        if (tb_http_socket_is_sending(CONN_AT(link)->sock))
            return true;
    return false;
}

static bool have_all_sent(void) {
    return !is_any_sending(&all.busy) && !is_any_sending(&all.others);
}

void tb_http_conns_close(const tb_api_error_t *error, tb_ms_t deadline) {
    TB_LIST_EACH (link, &all.busy)
        fail(CONN_AT(link), error);
    if (deadline > tb_clock_now() + all.client_timeout)
        deadline = tb_clock_now() + all.client_timeout;
    while (!have_all_sent() && tb_clock_now() < deadline)
        tb_loop_run_until(have_all_sent, DELIVERY_POLL);
    TB_LIST_EACH (link, &all.busy)
        close_conn(CONN_AT(link));
    TB_LIST_EACH (link, &all.others)
        close_conn(CONN_AT(link));
}
