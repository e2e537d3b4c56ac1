/* The server worker's end of the link to the mcp worker. Callbacks run from the event loop,
 * never from inside these functions. */
#pragma once

#include "core/loop.h"
#include "history/message.h"

void tb_mcp_link_open(int fd);

/* Asks for the current list of tools. Calls `done` when the list arrives, or after a timeout
 * that leaves the old list in place. Replaces an earlier request; NULL cancels that request. */
void tb_mcp_link_refresh(tb_callback_t *done);
/* True if a call since the last refresh has shown that the tools may have changed. */
bool tb_mcp_link_is_outdated(void);
tb_tool_t *tb_mcp_link_tools(size_t *count); /* Valid until control returns to the event loop. */

/* `done` is called once, and borrows the result's blocks and error flag. A call is never sent
 * twice, even if the worker dies. */
typedef void tb_mcp_link_done_t(void *ctx, const tb_message_t *result);
void tb_mcp_link_call(const tb_tool_call_t *tool_call, tb_ms_t limit, tb_mcp_link_done_t *done,
                      void *ctx);
/* Cancels every open call. A call that has not reached its server is never sent. Each `done` is
 * still called once: with the tool's result if the mcp worker has it, and otherwise with an error
 * that says whether the tool may have run. */
void tb_mcp_link_cancel_calls(void);
