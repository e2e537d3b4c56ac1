/* Opens a session, and finds the protocol revision that the server speaks. The order of attempts
 * is server/discover (stateless), initialize (handshake), a plain tools/list, and last the old
 * HTTP+SSE transport. If the URL ends in /sse, HTTP+SSE is tried first. */
#pragma once

#include "mcp/session.h"

#define TB_MCP_TIMEOUT_TEXT "it did not list its tools in time; check that it is running"

/* Returns a reference that the caller releases. Requests can be made at once, and wait until the
 * session opens. The session opens or fails within TB_MCP_LIST_LIMIT. */
TB_NOT_NULL tb_mcp_session_t *tb_mcp_negotiate(tb_mcp_settings_t *settings);
