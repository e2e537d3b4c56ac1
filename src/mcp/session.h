/* What has been agreed with a server, and how messages to it are therefore spelled. A server that
 * keeps no sessions has one here all the same. */
#pragma once

#include "core/list.h"
#include "core/version.h"
#include "mcp/exchange.h"

#define TB_MCP_STATELESS_VERSION "2026-07-28"

typedef enum {
    TB_MCP_BARE,      /* It knows tools/list and tools/call, and nothing else. */
    TB_MCP_HANDSHAKE, /* The revisions with `initialize`. */
    TB_MCP_STATELESS,
} tb_mcp_dialect_t;

typedef enum { TB_MCP_OPENING, TB_MCP_OPEN, TB_MCP_GONE } tb_mcp_state_t;

typedef struct {
    size_t holders;
    tb_pool_t *pool;
    tb_mcp_settings_t *settings; /* May be replaced by others with the same URL. */
    tb_mcp_state_t state;
    tb_err_t fault; /* Why it is gone. */
    bool is_denied; /* That was the token. */
    tb_mcp_dialect_t dialect;
    const char *version, *id; /* Each may be NULL. */
    const char *endpoint;     /* Where messages go in HTTP+SSE; else NULL. */
    uint64_t last_id;
    tb_list_t requests;
    tb_mcp_exchange_t *stream; /* The one that stays open, or NULL. */
    tb_callback_t *on_endpoint;
    void *endpoint_ctx;
    bool announces_changes;
    bool list_is_current;
} tb_mcp_session_t;

TB_NOT_NULL tb_mcp_session_t *tb_mcp_session_new(tb_mcp_settings_t *settings);
tb_mcp_session_t *tb_mcp_session_hold(tb_mcp_session_t *session);
/* The last holder ends it on the server too. Accepts NULL. */
void tb_mcp_session_release(tb_mcp_session_t *session);

/* Adds our name and version to an open object. */
void tb_mcp_client_info_put(tb_buf_t *out, const char *key);

/* A request with no body yet. */
tb_mcp_parcel_t tb_mcp_parcel(const tb_mcp_session_t *session, const char *http_method);
/* A notification if `id` is 0. `params` is the members of that object, and may be empty. */
tb_mcp_parcel_t tb_mcp_parcel_of(const tb_mcp_session_t *session, uint64_t id, const char *method,
                                 tb_str_t params);
/* Deals with a request or notification by the server. False if the message is neither. */
bool tb_mcp_session_serve(tb_mcp_session_t *session, const tb_json_t *message);
