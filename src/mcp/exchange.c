#include "mcp/exchange.h"

#include "mcp/protocol.h"

#include <stdlib.h>
#include <string.h>
#include <strings.h>

#define CONNECT_LIMIT (5 * TB_SECOND)
#define TOSSED_MAX 256
#define STREAM_TYPE "text/event-stream"

static struct {
    tb_http_t *http;
    size_t tossed;
    tb_callback_t *flushed;
} client;

/* A batch is taken apart. What is no JSON, such as a stream's empty first event, is passed over. */
static void take_text(const tb_mcp_exchange_t *exchange, tb_str_t text) {
    tb_err_t err;
    tb_pool_t *pool = tb_pool_new();
    const tb_json_t *json = tb_json_read_outline(pool, text, &err);
    if (tb_json_is(json, TB_JSON_OBJECT))
        exchange->handlers->message(exchange->ctx, json);
    TB_JSON_EACH_ITEM (item, json)
        exchange->handlers->message(exchange->ctx, item);
    tb_pool_free(pool);
}

static bool take_events(tb_mcp_exchange_t *exchange, tb_str_t bytes) {
    tb_sse_event_t event;
    tb_sse_result_t result;
    while ((result = tb_sse_next(&exchange->sse, &bytes, &event)) == TB_SSE_EVENT) {
        if (event.name.len == 0 || tb_str_is(event.name, "message"))
            take_text(exchange, event.data);
        else if (tb_str_is(event.name, "endpoint") && exchange->handlers->endpoint)
            exchange->handlers->endpoint(exchange->ctx, tb_str_trim(event.data));
    }
    return result != TB_SSE_TOO_LARGE;
}

static void on_head(void *ctx, int status) {
    tb_mcp_exchange_t *exchange = ctx;
    exchange->status = status;
    exchange->is_stream = strncasecmp(tb_http_header(exchange->call, "Content-Type"), STREAM_TYPE,
                                      strlen(STREAM_TYPE)) == 0;
    tb_buf_puts(&exchange->session_id, tb_http_header(exchange->call, "Mcp-Session-Id"));
}

static void on_ended(void *ctx, tb_http_outcome_t outcome, const char *detail) {
    tb_mcp_exchange_t *exchange = ctx;
    exchange->call = NULL;
    exchange->outcome = outcome;
    tb_str_copy(exchange->detail, sizeof exchange->detail, tb_str(detail));
    if (exchange->body.len > 0 && !exchange->is_too_large)
        take_text(exchange, tb_str_skip_bom(tb_buf_str(&exchange->body)));
    exchange->handlers->ended(exchange->ctx);
}

static void on_body(void *ctx, tb_str_t bytes) {
    tb_mcp_exchange_t *exchange = ctx;
    if (!exchange->is_stream)
        tb_buf_add(&exchange->body, bytes);
    if (exchange->is_stream ? take_events(exchange, bytes)
                            : exchange->body.len <= TB_MCP_MESSAGE_MAX)
        return;
    exchange->is_too_large = true;
    tb_http_cancel(exchange->call);
    on_ended(exchange, TB_HTTP_BROKEN, "a message is too large");
}

static void discard(tb_mcp_parcel_t *parcel) {
    tb_pool_free(parcel->headers.pool);
    tb_buf_free(&parcel->body);
}

tb_mcp_exchange_t *tb_mcp_exchange_open(tb_mcp_parcel_t *parcel, const tb_mcp_handlers_t *handlers,
                                        void *ctx) {
    static const tb_http_handlers_t http_handlers = {
        .head = on_head, .body = on_body, .ended = on_ended};
    if (!client.http)
        client.http = tb_http_new();
    tb_mcp_headers_t *headers = &parcel->headers;
    const bool has_body = parcel->body.len > 0;
    tb_mcp_header_add(headers, "Accept",
                      tb_str(has_body ? "application/json, " STREAM_TYPE : STREAM_TYPE));
    if (has_body)
        tb_mcp_header_add(headers, "Content-Type", TB_STR("application/json"));
    tb_str_t bearer = {0};
    if (parcel->settings->token.len > 0) {
        bearer =
            tb_pool_printf(headers->pool, "Authorization: Bearer %s", parcel->settings->token.ptr);
        headers->lines[headers->count++] = bearer.ptr;
    }
    tb_mcp_exchange_t *exchange = tb_alloc(sizeof *exchange);
    *exchange = (tb_mcp_exchange_t){.handlers = handlers, .ctx = ctx};
    exchange->call = tb_http_start(client.http,
                                   &(tb_http_request_t){.method = parcel->method,
                                                        .url = parcel->url,
                                                        .headers = headers->lines,
                                                        .body = has_body ? &parcel->body : NULL,
                                                        .connect_timeout = CONNECT_LIMIT,
                                                        .trust = parcel->settings->trust,
                                                        .is_alone = true},
                                   &http_handlers, exchange);
    if (bearer.len > 0)
        explicit_bzero((char *)bearer.ptr, bearer.len);
    discard(parcel);
    return exchange;
}

void tb_mcp_exchange_close(tb_mcp_exchange_t *exchange) {
    if (!exchange)
        return;
    tb_http_cancel(exchange->call);
    tb_buf_free(&exchange->session_id);
    tb_buf_free(&exchange->body);
    tb_sse_free(&exchange->sse);
    free(exchange);
}

typedef struct {
    tb_mcp_exchange_t *exchange;
    tb_timer_t *deadline;
} tossed_t;

static void ignore(void *ctx, const tb_json_t *message) {
    (void)ctx, (void)message;
}

static void end_tossed(void *ctx) {
    tossed_t *tossed = ctx;
    tb_mcp_exchange_close(tossed->exchange);
    tb_timer_free(tossed->deadline);
    free(tossed);
    client.tossed--;
    tb_mcp_exchange_flush(client.flushed);
}

void tb_mcp_exchange_toss(tb_mcp_parcel_t *parcel) {
    static const tb_mcp_handlers_t handlers = {.message = ignore, .ended = end_tossed};
    if (client.tossed == TOSSED_MAX) {
        discard(parcel);
        return;
    }
    client.tossed++;
    tossed_t *tossed = tb_alloc(sizeof *tossed);
    *tossed = (tossed_t){tb_mcp_exchange_open(parcel, &handlers, tossed),
                         tb_timer_new(end_tossed, tossed)};
    tb_timer_set(tossed->deadline, TB_MCP_LIST_LIMIT);
}

void tb_mcp_exchange_flush(tb_callback_t *done) {
    client.flushed = done;
    if (done && client.tossed == 0)
        done(NULL);
}
