/* One call of a tool: its deadline, its second try where that is safe, and its result. */
#pragma once

#include "mcp/server.h"

/* Gets the body of an MCP_RESULT, once, perhaps at once. */
typedef void tb_mcp_called_t(void *ctx, tb_str_t result);

/* Copies what it needs. `input` is a JSON object. */
void tb_mcp_call(tb_mcp_server_t *server, const tb_tool_t *tool, tb_str_t input, tb_ms_t limit,
                 tb_mcp_called_t *done, void *ctx);
