/* One HTTP request to a server, and the JSON-RPC messages of its answer, be that JSON or a stream.
 */
#pragma once

#include "core/loop.h"
#include "mcp/directory.h"
#include "mcp/headers.h"
#include "net/http.h"
#include "net/sse.h"

#define TB_MCP_MESSAGE_MAX TB_SSE_EVENT_MAX

/* What a handler is given dies when it returns. Only `ended` may close the exchange. */
typedef struct {
    void (*message)(void *ctx, const tb_json_t *message);
    void (*endpoint)(void *ctx, tb_str_t reference); /* Optional. */
    void (*ended)(void *ctx);
} tb_mcp_handlers_t;

typedef struct {
    int status; /* 0 until the head has come. */
    bool is_stream;
    tb_buf_t session_id;
    tb_sse_t sse;
    tb_buf_t body; /* Unless it is a stream. */
    /* Once it has ended: */
    tb_http_outcome_t outcome;
    bool is_too_large;
    char detail[CURL_ERROR_SIZE]; /* May name the host. */

    tb_http_call_t *call;
    const tb_mcp_handlers_t *handlers;
    void *ctx;
} tb_mcp_exchange_t;

typedef struct {
    const tb_mcp_settings_t *settings;
    const char *method;
    const char *url; /* On the origin that the settings name. */
    tb_mcp_headers_t headers;
    tb_buf_t body;
} tb_mcp_parcel_t;

/* Each uses up the parcel: its body, and the pool of its headers. */
TB_NOT_NULL tb_mcp_exchange_t *tb_mcp_exchange_open(tb_mcp_parcel_t *parcel,
                                                    const tb_mcp_handlers_t *handlers, void *ctx);
/* For what needs no answer. It is dropped if too many are on their way. */
void tb_mcp_exchange_toss(tb_mcp_parcel_t *parcel);

void tb_mcp_exchange_close(tb_mcp_exchange_t *exchange); /* Accepts NULL. */
/* Calls `done` once nothing that was tossed is on its way, which may be at once. */
void tb_mcp_exchange_flush(tb_callback_t *done);

static inline bool tb_mcp_was_sent(const tb_mcp_exchange_t *ended) {
    return ended->outcome != TB_HTTP_UNREACHABLE && ended->outcome != TB_HTTP_UNTRUSTED;
}
