/* Finds out what a server speaks, by trying one thing after another. */
#pragma once

#include "mcp/session.h"

#define TB_MCP_TOO_SLOW "it did not list its tools in time; check that it is running"

/* The session takes requests at once. It is open or gone within TB_MCP_LIST_LIMIT. The caller holds
 * it. */
TB_NOT_NULL tb_mcp_session_t *tb_mcp_open(tb_mcp_settings_t *settings);
