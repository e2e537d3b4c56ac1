/* Runs tool calls. A call has a deadline, and is retried once if the tool cannot have run. Calls to
 * one server take effect in the order given: only calls of read-only tools overlap. */
#pragma once

#include "mcp/server.h"

/* Receives the body of an MCP_RESULT. Called exactly once. */
typedef void tb_mcp_called_t(void *ctx, tb_str_t result, bool is_list_outdated);

/* Copies `tool` and `input`, which is a JSON object. `limit` is counted from the call's start, and
 * not while it waits for earlier calls. */
void tb_mcp_call(tb_mcp_server_t *server, const tb_tool_t *tool, bool is_read_only, tb_str_t input,
                 tb_ms_t limit, tb_mcp_called_t *done, void *ctx);
/* Ends every call. A call whose result has arrived keeps that result. */
void tb_mcp_calls_cancel(void);
