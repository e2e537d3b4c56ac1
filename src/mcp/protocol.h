/* Messages between the server worker and the mcp worker. Each request gets one reply with its id,
 * in any order. Bodies are JSON objects in the format of history/message_json.h.
 *
 *   MCP_LIST   empty                  MCP_TOOLS   {"tools":[...]}, or empty if this link has been
 *                                                 sent that list already
 *   MCP_CALL   {"name":N,"input":{}}  MCP_RESULT  {"content":[...],"is_error":B}
 *
 * MCP_TOOLS also has "instructions":[{"text":T,"first":I,"count":N}], with an item for each server
 * that gives instructions. That server's tools are the N that start at index I.
 *
 * MCP_CANCEL is empty, and has no reply of its own. It makes each open call end at once.
 * MCP_OUTDATED is empty, and comes before an MCP_RESULT if that server's tools may have changed.
 * MCP_RETURNED is empty, and is the reply of a worker that makes way for a new one. The request
 * with its id, and each later one, has to be sent again to the next worker.
 *
 * Tools have names that are unique, not empty and at most TB_LABEL_MAX bytes, and parameters that
 * tb_json_object_text accepts. A result has at most TB_BLOCKS_MAX blocks, and only images that
 * tb_image_inspect knows. A call that cannot be made gets a result that says so. */
#pragma once

#include "core/clock.h"
#include "core/mem.h"

#define TB_MCP_CANCELLED_UNSENT "The task was cancelled. The tool did not run."
#define TB_MCP_CANCELLED_SENT "The task was cancelled before the tool answered. It may have run."

#define TB_MCP_TOOLS_MAX 512
#define TB_MCP_CALL_MAX (128 * TB_MIB) /* More than any answer of a model. */
#define TB_MCP_REPLY_MAX (16 * TB_MIB)
/* How long MCP_LIST waits for a server. A listing that takes longer serves a later MCP_LIST. */
#define TB_MCP_LIST_LIMIT (10 * TB_SECOND)
#define TB_MCP_REQUEST_LIMIT (30 * TB_SECOND) /* For each request to a server, except a call. */
