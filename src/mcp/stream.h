/* The stream that a session keeps open. In HTTP+SSE it brings every response; otherwise only the
 * server's own messages. */
#pragma once

#include "mcp/session.h"

/* For HTTP+SSE. `done` is called at most once, and may only set a timer: the session then has an
 * endpoint, or is gone, or else the server offers no such stream. */
void tb_mcp_stream_seek_endpoint(tb_mcp_session_t *session, tb_callback_t *done, void *ctx);
void tb_mcp_stream_close(tb_mcp_session_t *session);
/* Listens for changes of the list, if the server announces them and no stream is open. */
void tb_mcp_stream_listen(tb_mcp_session_t *session);
