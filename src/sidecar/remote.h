/* The server's end of the link to the mcp worker. No callback runs from inside a function here. */
#pragma once

#include "core/loop.h"
#include "history/message.h"

void tb_remote_link(int fd);

/* Brings the list of tools up to date, as far as that can be done, and then calls `done`. Replaces
 * an earlier request; NULL cancels it. */
void tb_remote_refresh(tb_callback_t *done);
tb_tool_t *tb_remote_tools(size_t *count); /* Valid until the loop runs. */

/* `done` gets the blocks and error flag of the result, once, and borrows them. It is never sent
 * again, even if the worker dies. */
typedef void tb_remote_done_t(void *ctx, const tb_message_t *result);
void tb_remote_call(const tb_tool_call_t *what, tb_ms_t limit, tb_remote_done_t *done, void *ctx);
