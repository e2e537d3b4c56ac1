/* Writes the body of an MCP_RESULT. */
#pragma once

#include "mcp/directory.h"
#include "json/json.h"

/* From the result of tools/call, which `json` and `text` both are. */
void tb_mcp_result_put(tb_buf_t *out, const tb_mcp_settings_t *settings, const json_t *json,
                       tb_str_t text);
TB_PRINTF(2) void tb_mcp_error_put(tb_buf_t *out, const char *format, ...);
