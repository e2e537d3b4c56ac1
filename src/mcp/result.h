/* Writes the body of an MCP_RESULT. */
#pragma once

#include "mcp/directory.h"
#include "json/json.h"

/* Converts `json`, the result of a tools/call, to content blocks with the tokens redacted. */
void tb_mcp_result_put(tb_buf_t *out, const tb_mcp_settings_t *settings, const tb_json_t *json);
TB_PRINTF(2) void tb_mcp_error_put(tb_buf_t *out, const char *format, ...);
