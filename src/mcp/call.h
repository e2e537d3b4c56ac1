/* Runs one tool call. The call has a deadline, and is retried once if the tool cannot have run. */
#pragma once

#include "mcp/server.h"

/* Receives the body of an MCP_RESULT. Called exactly once, possibly before tb_mcp_call returns. */
typedef void tb_mcp_called_t(void *ctx, tb_str_t result);

/* Copies `tool` and `input`, which is a JSON object. `limit` is the timeout of the whole call. */
void tb_mcp_call(tb_mcp_server_t *server, const tb_tool_t *tool, tb_str_t input, tb_ms_t limit,
                 tb_mcp_called_t *done, void *ctx);
/* Ends every call. A call whose result has arrived keeps that result. */
void tb_mcp_calls_cancel(void);
