/* Opens a session, and finds the protocol revision that the server speaks. The order of attempts
 * is server/discover (stateless), initialize (handshake), a plain tools/list, and last the old
 * HTTP+SSE transport. If the URL ends in /sse, HTTP+SSE is tried first. */
#pragma once

#include "mcp/session.h"

/* Returns a reference that the caller releases. Requests can be made at once, and wait until the
 * session opens. Each step may take TB_MCP_REQUEST_LIMIT. */
TB_NOT_NULL tb_mcp_session_t *tb_mcp_negotiate(tb_mcp_settings_t *settings);
