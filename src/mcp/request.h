/* One JSON-RPC request, from its wait for the session to its response. It is sent once, and has no
 * deadline of its own. No callback runs from inside a function of this file. */
#pragma once

#include "history/message.h"
#include "mcp/session.h"

typedef struct tb_mcp_request tb_mcp_request_t;

typedef enum {
    TB_MCP_ANSWERED,
    TB_MCP_REFUSED, /* By a JSON-RPC error or an HTTP status. */
    TB_MCP_DENIED,  /* 401 or 403. */
    TB_MCP_UNSENT,
    TB_MCP_LOST, /* The server may have acted on it. */
} tb_mcp_outcome_t;

#define TB_MCP_HEADER_MISMATCH (-32020)
#define TB_MCP_NEEDS_CAPABILITY (-32021)
#define TB_MCP_WRONG_VERSION (-32022)

typedef struct {
    tb_mcp_outcome_t outcome;
    int status;            /* Of the POST, or 0. */
    const tb_json_t *json; /* The result or the error, or NULL. */
    double code;           /* Of the error, or 0. */
    const char *cause;     /* Unless answered. It has no secret; and no address, unless unsent. */
    const tb_mcp_settings_t *settings; /* Those that it was sent with. */
} tb_mcp_reply_t;

/* The request is gone once this returns, and must not be cancelled from it. */
typedef void tb_mcp_done_t(void *ctx, const tb_mcp_reply_t *reply);

typedef struct {
    const char *method; /* A literal. One under "notifications/" is answered by its 2xx. */
    tb_str_t params;    /* The members of that object. */
    bool is_opening;    /* It does not wait for the session to be open. */
    /* For tools/call. They must outlive the request. */
    const tb_tool_t *tool;
    tb_str_t input;
    tb_mcp_done_t *done;
    void *ctx;
} tb_mcp_ask_t;

TB_NOT_NULL tb_mcp_request_t *tb_mcp_request(tb_mcp_session_t *session, const tb_mcp_ask_t *ask);
/* Tells the server to stop. Returns whether it may have been sent. Accepts NULL. */
bool tb_mcp_request_cancel(tb_mcp_request_t *request);

/* For a message that came on the session's own stream. */
void tb_mcp_requests_deliver(tb_mcp_session_t *session, const tb_json_t *message);
/* Sends or fails those that wait, after a change of the session's state. */
void tb_mcp_requests_advance(tb_mcp_session_t *session);
/* Makes the session gone, and advances. */
void tb_mcp_requests_abandon(tb_mcp_session_t *session, const char *cause);

/* Why an exchange that has ended gave no response. The cause lies in `pool`. */
tb_mcp_reply_t tb_mcp_failure(tb_pool_t *pool, const tb_mcp_settings_t *settings,
                              const tb_mcp_exchange_t *exchange);
