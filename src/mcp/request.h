/* One JSON-RPC request. The request waits until its session is open, and is sent at most once.
 * Callbacks run from the event loop, never from inside these
 * functions. */
#pragma once

#include "history/message.h"
#include "mcp/session.h"

typedef struct tb_mcp_request tb_mcp_request_t;

typedef enum {
    TB_MCP_ANSWERED,
    TB_MCP_REFUSED, /* With a JSON-RPC error or an HTTP error status. */
    TB_MCP_DENIED,  /* HTTP 401 or 403. */
    TB_MCP_UNSENT,
    TB_MCP_LOST, /* No response came, but the server may have acted. */
    TB_MCP_TIMED_OUT,
} tb_mcp_outcome_t;

#define TB_MCP_HEADER_MISMATCH (-32020)
#define TB_MCP_NEEDS_CAPABILITY (-32021)
#define TB_MCP_WRONG_VERSION (-32022)

typedef struct {
    tb_mcp_outcome_t outcome;
    int status;            /* The HTTP status of the POST, or 0. */
    const tb_json_t *json; /* The result or the error, or NULL. */
    double code;           /* The JSON-RPC error code, or 0. */
    /* Why the request failed, or NULL. Never contains a token. May contain the server's address
     * only if the outcome is TB_MCP_UNSENT. */
    const char *cause;
    /* What the server said with an HTTP error, without its secrets, or NULL. For a tool call this
     * may quote the conversation. For any other request it is also a part of `cause`. */
    const char *reason;
    const char *location; /* The URL that a redirect names, or NULL. It may contain anything. */
    const tb_mcp_settings_t *settings; /* The settings that the request was sent with. */
} tb_mcp_reply_t;

/* The request is freed when this callback returns. The callback must not cancel the request. */
typedef void tb_mcp_done_t(void *ctx, const tb_mcp_reply_t *reply);

typedef struct {
    /* A string literal. For "notifications/...", any 2xx status counts as the answer. */
    const char *method;
    tb_str_t params; /* The JSON members of "params", without the braces. */
    /* Part of opening the session, so the request is sent without waiting. */
    bool is_opening;
    tb_ms_t limit; /* How long the server may take to answer. 0 means no limit. */
    /* Only for tools/call. `tool` and `input` must outlive the request. */
    const tb_tool_t *tool;
    tb_str_t input;
    tb_mcp_done_t *done;
    void *ctx;
} tb_mcp_request_options_t;

TB_NOT_NULL tb_mcp_request_t *tb_mcp_request(tb_mcp_session_t *session,
                                             const tb_mcp_request_options_t *options);
/* True if the request has not been sent yet. */
bool tb_mcp_request_is_waiting(const tb_mcp_request_t *request);
/* True if the request has ended, and its callback is about to run. */
bool tb_mcp_request_has_reply(const tb_mcp_request_t *request);
/* Frees the request and tells the server to stop working on it. Returns true if the request may
 * have been sent. Accepts NULL. */
bool tb_mcp_request_cancel(tb_mcp_request_t *request);

/* Passes a message from the session's long-lived stream to the request that it answers. */
void tb_mcp_requests_deliver(tb_mcp_session_t *session, const tb_json_t *message);
/* Sends or fails the waiting requests. Call this after the session's state has changed. */
void tb_mcp_requests_advance(tb_mcp_session_t *session);
/* Marks the session as ended, and fails its waiting requests with `cause`. */
void tb_mcp_requests_abandon(tb_mcp_session_t *session, const char *cause);
