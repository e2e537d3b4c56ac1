/* A session holds what was negotiated with a server, and builds HTTP requests to match. A
 * stateless server also gets a session, which then exists only on our side. */
#pragma once

#include "core/list.h"
#include "core/version.h"
#include "mcp/transfer.h"

#define TB_MCP_STATELESS_VERSION "2026-07-28"

typedef enum {
    TB_MCP_BARE,      /* The server knows only tools/list and tools/call. */
    TB_MCP_HANDSHAKE, /* The revisions with `initialize`. */
    TB_MCP_STATELESS,
} tb_mcp_dialect_t;

typedef enum { TB_MCP_OPENING, TB_MCP_OPEN, TB_MCP_ENDED } tb_mcp_state_t;

typedef struct {
    size_t ref_count;
    tb_pool_t *pool;
    tb_mcp_settings_t *settings; /* May be replaced by newer settings with the same URL. */
    tb_mcp_state_t state;
    tb_err_t error; /* Why the session has ended. */
    bool is_denied; /* The session ended because the token was refused. */
    tb_mcp_dialect_t dialect;
    const char *version, *id; /* Each may be NULL. */
    const char *moved_url;    /* Where the URL of the settings redirects to, or NULL. */
    const char *endpoint;     /* The URL for POSTs in the HTTP+SSE transport, or NULL. */
    uint64_t last_id;
    tb_list_t requests;
    tb_mcp_transfer_t *stream; /* The long-lived stream (stream.h), or NULL. */
    tb_callback_t *on_endpoint;
    void *endpoint_ctx;
    tb_str_t instructions; /* Labelled for the model, with tokens redacted. May be empty. */
    bool announces_changes;
    bool list_is_current;
} tb_mcp_session_t;

TB_NOT_NULL tb_mcp_session_t *tb_mcp_session_new(tb_mcp_settings_t *settings);
tb_mcp_session_t *tb_mcp_session_hold(tb_mcp_session_t *session);
/* Releasing the last reference also ends the session on the server. Accepts NULL. */
void tb_mcp_session_release(tb_mcp_session_t *session);

/* Adds our name and version to an open object. */
void tb_mcp_client_info_put(tb_buf_t *out, const char *key);

const char *tb_mcp_session_url(const tb_mcp_session_t *session);
/* Returns an HTTP request with the session's URL and headers, and no body. */
tb_mcp_http_request_t tb_mcp_http_request(const tb_mcp_session_t *session, const char *http_method);
/* Returns a POST of a JSON-RPC request, or of a notification if `id` is 0. `params` holds the
 * JSON members of "params" without the braces, and may be empty. */
tb_mcp_http_request_t tb_mcp_jsonrpc_post(const tb_mcp_session_t *session, uint64_t id,
                                          const char *method, tb_str_t params);
/* Handles a request or notification from the server. Returns false for any other message. */
bool tb_mcp_session_handle_message(tb_mcp_session_t *session, const tb_json_t *message);
