/* The mcp worker: the sidecar's client for MCP (Model Context Protocol) servers. Only this
 * process reads the servers' directories, so no other process holds their tokens.
 *
 * The server worker asks for the list of tools before a turn, and for a call when the model uses
 * a tool (protocol.h). Each configured server (server.h) has its settings (directory.h) and a
 * session (session.h), whose protocol revision is found by trial (negotiate.h). Listings
 * (listing.h) and tool calls (call.h) are JSON-RPC requests (request.h), which travel in HTTP
 * transfers (transfer.h). The tools of all servers are merged into one list (tool_table.h).
 * Tokens are removed from whatever a server sends (redact.h) before it leaves this process. */
#pragma once

#include "process/worker.h"

extern const tb_worker_t tb_mcp_worker;
