/* The long-lived event stream of a session. In the HTTP+SSE transport, all responses arrive on
 * this stream. Otherwise it carries only the server's own requests and notifications. */
#pragma once

#include "mcp/session.h"

/* Opens an HTTP+SSE stream and waits for the server to name its endpoint. `done` is called at
 * most once, and may only set a timer. When that timer fires, the session has an endpoint or has
 * ended; if neither, the server does not support HTTP+SSE. */
void tb_mcp_stream_seek_endpoint(tb_mcp_session_t *session, tb_callback_t *done, void *ctx);
void tb_mcp_stream_close(tb_mcp_session_t *session);
/* Opens a stream for changes of the tool list, if the server announces such changes and no
 * stream is open. */
void tb_mcp_stream_listen(tb_mcp_session_t *session);
