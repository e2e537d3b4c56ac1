#include "http/response.h"

#include "core/loop.h"
#include "core/memory_account.h"
#include "history/limits.h"
#include "http/error.h"
#include "protocol/reply.h"

#include <inttypes.h>
#include <stdlib.h>

/* With more than this unread by the client, the provider's response is not read. */
#define UNREAD_MAX (256 * TB_KIB)
#define PROVIDER_HEADERS_MAX (16 * TB_KIB)
#define RETRY_AFTER (2 * TB_SECOND)

#define JSON_TYPE "content-type: application/json\r\n"
#define STREAM_TYPE "content-type: text/event-stream\r\n"
/* The second line is for nginx, which would otherwise hold the events back. */
#define STREAM_HEADERS "cache-control: no-cache\r\nx-accel-buffering: no\r\n"

typedef enum { WAITING, STREAMING, COMPLETE } state_t;

struct tb_http_response {
    tb_agent_t agent;
    tb_http_conn_t *conn;
    const tb_http_head_t *head;
    tb_protocol_t protocol;
    const char *conversation;
    uint64_t turn; /* 0 until the request is logged. */
    state_t state;
    bool is_paused;
    tb_buf_t headers;

    /* A response of the provider's that is no stream. Its status is 0 if there is none. */
    int held_status;
    tb_buf_t held_body;
    tb_memory_share_t share;

    /* The timer is not moved for each delta. When it fires, it looks at `last_sent`. */
    tb_timer_t *timer;
    tb_ms_t ping_interval, last_sent;
};

#define RESPONSE_OF(at) TB_OWNER(at, tb_http_response_t, agent)

/* ---- Heads ---- */

static tb_str_t finish_headers(tb_http_response_t *response, const char *origin) {
    tb_buf_t *headers = &response->headers;
    tb_buf_printf(headers, "x-tightbeam-origin: %s\r\n", origin);
    if (response->conversation[0])
        tb_buf_printf(headers, "x-tightbeam-conversation: %s\r\n",
                      tb_conversation_id_name(tb_str(response->conversation)).ptr);
    if (response->turn)
        tb_buf_printf(headers, "x-tightbeam-turn: %" PRIu64 "\r\n", response->turn);
    return tb_buf_str(headers);
}

/* Drops whatever the provider has sent. */
static void start_own_headers(tb_http_response_t *response, const char *type) {
    response->headers.len = 0;
    tb_buf_puts(&response->headers, type);
}

/* The Job has chosen the headers already, but a Job need not be ours. */
static bool may_pass(tb_header_t header) {
    static const char *const ours[] = {
        "cache-control",
        "connection",
        "content-encoding",
        "content-length",
        "date",
        "keep-alive",
        "location",
        "proxy-connection",
        "set-cookie",
        "te",
        "trailer",
        "upgrade",
        "transfer-encoding",
        NULL,
    };
    for (size_t i = 0; i < header.name.len; i++)
        if (header.name.ptr[i] >= 'A' && header.name.ptr[i] <= 'Z')
            return false;
    return tb_header_is_well_formed(header) && !tb_str_is_one_of(header.name, ours) &&
           !tb_str_starts(header.name, "x-tightbeam-") &&
           !tb_str_starts(header.name, "access-control-");
}

static void take_provider_headers(tb_http_response_t *response, const tb_relay_head_t *head) {
    tb_buf_t *headers = &response->headers;
    bool has_type = false;
    for (size_t i = 0; i < head->headers.count; i++) {
        const tb_header_t header = head->headers.items[i];
        if (!may_pass(header) ||
            headers->len + header.name.len + header.value.len > PROVIDER_HEADERS_MAX)
            continue;
        tb_buf_printf(headers, "%.*s: %.*s\r\n", TB_FMT(header.name), TB_FMT(header.value));
        has_type = has_type || tb_str_is(header.name, "content-type");
    }
    if (!has_type)
        tb_buf_puts(headers, head->is_stream ? STREAM_TYPE : JSON_TYPE);
}

static void respond(tb_http_response_t *response, int status, const char *origin, tb_str_t body) {
    response->state = COMPLETE;
    tb_http_conn_respond(response->conn, status, finish_headers(response, origin), body);
}

/* ---- Streams ---- */

static void begin_stream(tb_http_response_t *response, const char *origin) {
    response->state = STREAMING;
    tb_buf_puts(&response->headers, STREAM_HEADERS);
    tb_http_conn_begin_stream(response->conn, finish_headers(response, origin));
    tb_buf_free(&response->headers);
    response->last_sent = tb_clock_now();
    if (response->timer)
        tb_timer_set(response->timer, response->ping_interval);
}

static void send_events(tb_http_response_t *response, tb_str_t bytes) {
    if (bytes.len == 0)
        return;
    tb_http_conn_send(response->conn, bytes);
    response->last_sent = tb_clock_now();
}

static void end_stream(tb_http_response_t *response) {
    response->state = COMPLETE;
    tb_http_conn_end_stream(response->conn);
}

static void send_keepalive(tb_http_response_t *response) {
    tb_buf_t event = {0};
    tb_reply_keepalive(&event, response->protocol, tb_http_head_get(response->head, "user-agent"));
    send_events(response, tb_buf_str(&event));
    tb_buf_free(&event);
}

static void on_timer(void *arg) {
    tb_http_response_t *response = arg;
    /* Once the provider's status is known, it is worth the wait for its body. */
    if (response->state == COMPLETE || (response->state == WAITING && response->held_status))
        return;
    if (response->state == WAITING) {
        start_own_headers(response, STREAM_TYPE);
        begin_stream(response, "tightbeam");
        send_keepalive(response);
        return;
    }
    const tb_ms_t wait = response->last_sent + response->ping_interval - tb_clock_now();
    if (wait <= 0 && tb_http_conn_unsent(response->conn) == 0)
        send_keepalive(response);
    tb_timer_set(response->timer, wait > 0 ? wait : response->ping_interval);
}

void tb_http_response_expect_stream(tb_http_response_t *response, const tb_conf_t *conf) {
    if (response->timer)
        return;
    response->ping_interval = conf->http.ping_interval;
    response->timer = tb_timer_new(on_timer, response);
    tb_timer_set(response->timer, conf->http.max_header_wait);
}

void tb_http_response_drained(tb_http_response_t *response) {
    if (!response->is_paused)
        return;
    response->is_paused = false;
    tb_turn_pause(&response->agent, false);
}

/* ---- Our own responses ---- */

void tb_http_response_json(tb_http_response_t *response, tb_str_t body) {
    start_own_headers(response, JSON_TYPE);
    respond(response, 200, "tightbeam", body);
}

static void put_retry_advice(tb_buf_t *headers, int status, tb_ms_t retry_after) {
    if (retry_after == 0 && (status == 429 || status == 503))
        retry_after = RETRY_AFTER;
    if (retry_after > 0)
        tb_buf_printf(headers, "retry-after: %" PRId64 "\r\n",
                      (retry_after + TB_SECOND - 1) / TB_SECOND);
    if (status == 403)
        tb_buf_puts(headers, "x-should-retry: false\r\n");
    if (status == 401)
        tb_buf_puts(headers, "www-authenticate: Bearer\r\n");
}

static void send_error(tb_http_response_t *response, const tb_api_error_t *error,
                       tb_ms_t retry_after) {
    tb_buf_t body = {0};
    if (response->state == STREAMING) {
        tb_reply_stream_error(&body, response->protocol, error);
        send_events(response, tb_buf_str(&body));
        end_stream(response);
    } else {
        start_own_headers(response, JSON_TYPE);
        put_retry_advice(&response->headers, error->status, retry_after);
        tb_reply_error(&body, response->protocol, error);
        respond(response, tb_reply_status(response->protocol, error), "tightbeam",
                tb_buf_str(&body));
    }
    tb_buf_free(&body);
}

void tb_http_response_error(tb_http_response_t *response, const tb_api_error_t *error) {
    send_error(response, error, 0);
}

static void refuse_answer(tb_http_response_t *response, const char *cause) {
    const tb_api_error_t error = tb_http_error_of_refusal(TB_STATUS_UNAVAILABLE, cause);
    send_error(response, &error, 0);
}

/* ---- The turn's events ---- */

static void on_head(tb_http_response_t *response, const tb_relay_head_t *head) {
    if (response->state == WAITING)
        take_provider_headers(response, head);
    /* A client would expect no body after these, and take ours for its next response. */
    const bool is_usable = head->status >= 200 && head->status <= 599 && head->status != 204 &&
                           head->status != 205 && head->status != 304;
    if (!head->is_stream)
        response->held_status = is_usable ? head->status : 502;
    else if (response->state == WAITING)
        begin_stream(response, "provider");
}

static void hold(tb_http_response_t *response, tb_str_t bytes) {
    if (response->held_body.len + bytes.len > TB_REQUEST_MAX) {
        refuse_answer(response, "the provider's response is too large; ask for less");
        return;
    }
    tb_buf_add(&response->held_body, bytes);
    tb_memory_set(&response->share, response->held_body.len);
}

static void on_data(tb_http_response_t *response, tb_str_t bytes) {
    if (response->held_status || response->state != STREAMING) {
        hold(response, bytes);
        return;
    }
    send_events(response, bytes);
    if (!response->is_paused && tb_http_conn_unsent(response->conn) > UNREAD_MAX) {
        response->is_paused = true;
        tb_turn_pause(&response->agent, true);
    }
}

/* Completes the response with what the provider has sent, unless that no longer fits our head. */
static bool finish_relaying(tb_http_response_t *response) {
    if (response->state == STREAMING && !response->held_status)
        end_stream(response);
    else if (response->state == WAITING && response->held_status)
        respond(response, response->held_status, "provider", tb_buf_str(&response->held_body));
    return response->state == COMPLETE;
}

static void on_error(tb_http_response_t *response, const tb_event_t *event) {
    if (event->relay_end.was_reported && finish_relaying(response))
        return;
    tb_api_error_t error = tb_http_error_of_turn(&event->error);
    /* The provider's error came after our own head, so an event has to stand for it. */
    if (event->relay_end.was_reported && response->held_status >= 400)
        error.status = response->held_status;
    if (error.status == 400 && event->error.kind == TB_ERROR_TOO_LONG)
        error = tb_reply_too_long(response->protocol, event->error.message);
    send_error(response, &error, event->error.retry_after_ms);
}

static void on_event(tb_agent_t *agent, const tb_event_t *event) {
    tb_http_response_t *response = RESPONSE_OF(agent);
    if (response->state == COMPLETE)
        return;
    if (event->type == TB_EVENT_RELAY_DATA)
        on_data(response, event->data.at_once);
    else if (event->type == TB_EVENT_RELAY_HEAD)
        on_head(response, &event->head);
    else if (event->type == TB_EVENT_ERROR)
        on_error(response, event);
    else if (event->type == TB_EVENT_COMPLETE && !finish_relaying(response))
        refuse_answer(response, "the provider sent no stream, though the request asked for one; "
                                "ask for a whole answer");
}

static void on_logged(tb_agent_t *agent, uint64_t turn) {
    tb_http_response_t *response = RESPONSE_OF(agent);
    response->turn = turn;
    tb_memory_set_client(&response->share,
                         tb_conversation_id_client(tb_str(response->conversation)));
}

static void on_refused(tb_agent_t *agent, tb_status_t status, const char *cause) {
    const tb_api_error_t error = tb_http_error_of_refusal(status, cause);
    send_error(RESPONSE_OF(agent), &error, agent->retry_after);
}

/* ---- Life ---- */

tb_http_response_t *tb_http_response_new(tb_http_conn_t *conn, const tb_http_head_t *head,
                                         tb_protocol_t protocol, const char *conversation) {
    tb_http_response_t *response = tb_alloc(sizeof *response);
    *response = (tb_http_response_t){
        .agent = {.refuse = on_refused, .logged = on_logged, .event = on_event},
        .conn = conn,
        .head = head,
        .protocol = protocol,
        .conversation = conversation,
        .share.use = TB_MEMORY_ANSWERS,
    };
    return response;
}

tb_agent_t *tb_http_response_agent(tb_http_response_t *response) {
    return &response->agent;
}

void tb_http_response_free(tb_http_response_t *response) {
    tb_turn_hang_up(&response->agent);
    tb_timer_free(response->timer);
    tb_buf_free(&response->headers);
    tb_buf_free(&response->held_body);
    tb_memory_set(&response->share, 0);
    free(response);
}
