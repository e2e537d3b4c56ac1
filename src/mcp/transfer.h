/* A transfer is one HTTP request to an MCP server, with its response. The response is a JSON
 * body or an event stream; both are passed on as JSON-RPC messages. */
#pragma once

#include "core/list.h"
#include "core/loop.h"
#include "mcp/directory.h"
#include "mcp/headers.h"
#include "net/http.h"
#include "net/sse.h"

size_t tb_mcp_message_max(void); /* Follows from the worker's memory limit. */

/* A handler's arguments are valid only until it returns. Only `ended` may close the transfer. */
typedef struct {
    void (*message)(void *ctx, const tb_json_t *message);
    /* Optional. Receives the "endpoint" event of the HTTP+SSE transport. */
    void (*endpoint)(void *ctx, tb_str_t reference);
    void (*ended)(void *ctx);
} tb_mcp_transfer_handlers_t;

typedef struct {
    int status; /* The HTTP status, or 0 until the headers arrive. */
    bool is_stream;
    tb_buf_t session_id;
    tb_buf_t location;  /* The header of that name. */
    tb_buf_t challenge; /* The header WWW-Authenticate. */
    tb_sse_t sse;
    tb_buf_t body; /* Empty if the response is a stream. */
    /* The next three fields are set when the transfer ends. */
    tb_http_outcome_t outcome;
    bool is_too_large;
    char detail[CURL_ERROR_SIZE]; /* May contain the server's host name. */

    tb_link_t large_link; /* While a large message is arriving. */
    tb_http_call_t *call;
    const tb_mcp_transfer_handlers_t *handlers;
    void *ctx;
} tb_mcp_transfer_t;

typedef struct {
    const tb_mcp_settings_t *settings;
    const char *method;
    const char *url; /* Must have the same origin as the URL in `settings`. */
    tb_mcp_headers_t headers;
    tb_buf_t body;
} tb_mcp_http_request_t;

/* Starts a transfer. Frees the request's body and the pool of its headers. */
TB_NOT_NULL tb_mcp_transfer_t *tb_mcp_transfer_open(tb_mcp_http_request_t *http_request,
                                                    const tb_mcp_transfer_handlers_t *handlers,
                                                    void *ctx);
/* Sends a request and ignores the response. Frees the request as tb_mcp_transfer_open does. The
 * request is dropped if too many such requests are unfinished. */
void tb_mcp_send_and_forget(tb_mcp_http_request_t *http_request);

void tb_mcp_transfer_close(tb_mcp_transfer_t *transfer); /* Accepts NULL. */
/* Calls `done` once all requests of tb_mcp_send_and_forget have ended, which may be at once. */
void tb_mcp_transfer_flush(tb_callback_t *done);

static inline bool tb_mcp_was_sent(const tb_mcp_transfer_t *ended) {
    return ended->outcome != TB_HTTP_UNREACHABLE && ended->outcome != TB_HTTP_UNTRUSTED;
}
