#include "mcp/transfer.h"

#include "core/memory_account.h"
#include "mcp/protocol.h"

#include <stdlib.h>
#include <string.h>
#include <strings.h>

#define CONNECT_LIMIT (5 * TB_SECOND)
#define BACKGROUND_MAX 256
#define LARGE_MESSAGE (64 * TB_KIB)
#define LEAST_MESSAGE_MAX (4 * TB_MIB)
#define STREAM_TYPE "text/event-stream"

static struct {
    tb_http_t *http;
    size_t background_count;
    tb_callback_t *flushed;
    tb_list_t large; /* The transfers on which a large message is arriving, the earliest first. */
    tb_timer_t *passed_on; /* Fires once the last large message has been passed on, and freed. */
} client = {.large = {{&client.large.ends, &client.large.ends}}};

#define LARGE_OF(each) TB_OWNER(each, tb_mcp_transfer_t, large_link)

/* A message is in memory about four times before its result has been passed on. */
size_t tb_mcp_message_max(void) {
    const size_t most = tb_memory_limit() / 4;
    return most < LEAST_MESSAGE_MAX  ? LEAST_MESSAGE_MAX
           : most < TB_SSE_EVENT_MAX ? most
                                     : TB_SSE_EVENT_MAX;
}

/* Of the message that is not whole yet. */
static size_t received_size(const tb_mcp_transfer_t *transfer) {
    const tb_sse_t *sse = &transfer->sse;
    return transfer->body.len + sse->line.len + (sse->has_data ? sse->data.len : 0);
}

/* While large messages take much memory together, only the earliest is read on. */
static void pace_large_messages(void *unused) {
    (void)unused;
    size_t total = 0;
    TB_LIST_EACH (link, &client.large)
        total += received_size(LARGE_OF(link));
    TB_LIST_EACH (link, &client.large)
        tb_http_pause(LARGE_OF(link)->call,
                      tb_timer_is_set(client.passed_on) ||
                          (total > tb_mcp_message_max() && link != tb_list_first(&client.large)));
}

static void end_large_message(tb_mcp_transfer_t *transfer) {
    if (!transfer->large_link.next)
        return;
    tb_list_remove(&transfer->large_link);
    tb_timer_set(client.passed_on, 0);
}

static void note_progress(tb_mcp_transfer_t *transfer) {
    if (received_size(transfer) > LARGE_MESSAGE) {
        if (!transfer->large_link.next)
            tb_list_append(&client.large, &transfer->large_link);
        pace_large_messages(NULL);
    } else if (transfer->large_link.next) {
        end_large_message(transfer);
        tb_http_pause(transfer->call, false);
    }
}

/* Passes on the message in `text`, or each message of a JSON-RPC batch. Text that is not JSON,
 * such as a stream's empty first event, is ignored. */
static void dispatch_json(const tb_mcp_transfer_t *transfer, tb_str_t text) {
    tb_err_t err;
    tb_pool_t *pool = tb_pool_new();
    const tb_json_t *json = tb_json_read_outline(pool, text, &err);
    if (tb_json_is(json, TB_JSON_OBJECT))
        transfer->handlers->message(transfer->ctx, json);
    TB_JSON_EACH_ITEM (item, json)
        transfer->handlers->message(transfer->ctx, item);
    tb_pool_free(pool);
}

static bool dispatch_events(tb_mcp_transfer_t *transfer, tb_str_t bytes) {
    tb_sse_event_t event;
    tb_sse_result_t result;
    while ((result = tb_sse_next(&transfer->sse, &bytes, &event)) == TB_SSE_EVENT) {
        if (event.data.len > tb_mcp_message_max())
            return false;
        if (event.name.len == 0 || tb_str_is(event.name, "message"))
            dispatch_json(transfer, event.data);
        else if (tb_str_is(event.name, "endpoint") && transfer->handlers->endpoint)
            transfer->handlers->endpoint(transfer->ctx, tb_str_trim(event.data));
    }
    return result != TB_SSE_TOO_LARGE;
}

static void on_head(void *ctx, int status) {
    tb_mcp_transfer_t *transfer = ctx;
    transfer->status = status;
    transfer->is_stream = strncasecmp(tb_http_header(transfer->call, "Content-Type"), STREAM_TYPE,
                                      strlen(STREAM_TYPE)) == 0;
    tb_buf_puts(&transfer->session_id, tb_http_header(transfer->call, "Mcp-Session-Id"));
    tb_buf_puts(&transfer->location, tb_http_header(transfer->call, "Location"));
    tb_buf_puts(&transfer->challenge, tb_http_header(transfer->call, "WWW-Authenticate"));
}

static void on_ended(void *ctx, tb_http_outcome_t outcome, const char *detail) {
    tb_mcp_transfer_t *transfer = ctx;
    transfer->call = NULL;
    end_large_message(transfer);
    transfer->outcome = outcome;
    tb_str_copy(transfer->detail, sizeof transfer->detail, tb_str(detail));
    if (transfer->body.len > 0 && !transfer->is_too_large)
        dispatch_json(transfer, tb_str_skip_bom(tb_buf_str(&transfer->body)));
    transfer->handlers->ended(transfer->ctx);
}

static void on_body(void *ctx, tb_str_t bytes) {
    tb_mcp_transfer_t *transfer = ctx;
    if (!transfer->is_stream)
        tb_buf_add(&transfer->body, bytes);
    if ((!transfer->is_stream || dispatch_events(transfer, bytes)) &&
        received_size(transfer) <= tb_mcp_message_max()) {
        note_progress(transfer);
        return;
    }
    transfer->is_too_large = true;
    tb_http_cancel(transfer->call);
    on_ended(transfer, TB_HTTP_BROKEN, "a message is too large");
}

static void free_request(tb_mcp_http_request_t *http_request) {
    tb_pool_free(http_request->headers.pool);
    tb_buf_free(&http_request->body);
}

tb_mcp_transfer_t *tb_mcp_transfer_open(tb_mcp_http_request_t *http_request,
                                        const tb_mcp_transfer_handlers_t *handlers, void *ctx) {
    static const tb_http_handlers_t http_handlers = {
        .head = on_head, .body = on_body, .ended = on_ended};
    if (!client.http) {
        client.http = tb_http_new();
        client.passed_on = tb_timer_new(pace_large_messages, NULL);
    }
    tb_mcp_headers_t *headers = &http_request->headers;
    const bool has_body = http_request->body.len > 0;
    tb_mcp_header_add(headers, "Accept",
                      tb_str(has_body ? "application/json, " STREAM_TYPE : STREAM_TYPE));
    if (has_body)
        tb_mcp_header_add(headers, "Content-Type", TB_STR("application/json"));
    tb_str_t bearer = {0};
    if (http_request->settings->token.len > 0) {
        bearer = tb_pool_printf(headers->pool, "Authorization: Bearer %s",
                                http_request->settings->token.ptr);
        headers->lines[headers->count++] = bearer.ptr;
    }
    tb_mcp_transfer_t *transfer = tb_alloc(sizeof *transfer);
    *transfer = (tb_mcp_transfer_t){.handlers = handlers, .ctx = ctx};
    transfer->call =
        tb_http_start(client.http,
                      &(tb_http_request_t){.method = http_request->method,
                                           .url = http_request->url,
                                           .headers = headers->lines,
                                           .body = has_body ? &http_request->body : NULL,
                                           .connect_timeout = CONNECT_LIMIT,
                                           .trust = http_request->settings->trust,
                                           .is_alone = true},
                      &http_handlers, transfer);
    if (bearer.len > 0)
        explicit_bzero((char *)bearer.ptr, bearer.len);
    free_request(http_request);
    return transfer;
}

void tb_mcp_transfer_close(tb_mcp_transfer_t *transfer) {
    if (!transfer)
        return;
    end_large_message(transfer);
    tb_http_cancel(transfer->call);
    tb_buf_free(&transfer->session_id);
    tb_buf_free(&transfer->location);
    tb_buf_free(&transfer->challenge);
    tb_buf_free(&transfer->body);
    tb_sse_free(&transfer->sse);
    free(transfer);
}

typedef struct {
    tb_mcp_transfer_t *transfer;
    tb_timer_t *deadline;
} background_t;

static void ignore(void *ctx, const tb_json_t *message) {
    (void)ctx, (void)message;
}

static void end_background(void *ctx) {
    background_t *background = ctx;
    tb_mcp_transfer_close(background->transfer);
    tb_timer_free(background->deadline);
    free(background);
    client.background_count--;
    tb_mcp_transfer_flush(client.flushed);
}

void tb_mcp_send_and_forget(tb_mcp_http_request_t *http_request) {
    static const tb_mcp_transfer_handlers_t handlers = {.message = ignore, .ended = end_background};
    if (client.background_count == BACKGROUND_MAX) {
        free_request(http_request);
        return;
    }
    client.background_count++;
    background_t *background = tb_alloc(sizeof *background);
    *background = (background_t){tb_mcp_transfer_open(http_request, &handlers, background),
                                 tb_timer_new(end_background, background)};
    tb_timer_set(background->deadline, TB_MCP_REQUEST_LIMIT);
}

void tb_mcp_transfer_flush(tb_callback_t *done) {
    client.flushed = done;
    if (done && client.background_count == 0)
        done(NULL);
}
