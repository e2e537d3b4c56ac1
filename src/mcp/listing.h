/* Gathers a server's tools, page by page. */
#pragma once

#include "mcp/request.h"

typedef struct {
    tb_tool_t tool;
    const char *unusable_reason; /* Why the model cannot be given this tool, or NULL. */
    bool is_read_only;           /* By the server's own account. */
} tb_mcp_tool_t;

/* The tools of one server, with tokens redacted. Initialize with {0}. */
typedef struct {
    tb_pool_t *pool;
    tb_mcp_tool_t *items;
    size_t count, capacity;
    const char *incomplete_reason; /* Why the list is incomplete, or NULL. */
    tb_str_t instructions;         /* Those of the session. */
    tb_ms_t expires;
    bool was_server_busy; /* The listing failed for a cause that may soon pass. */
} tb_mcp_tools_t;

void tb_mcp_tools_free(tb_mcp_tools_t *tools); /* Leaves `tools` empty. */

typedef struct tb_mcp_listing tb_mcp_listing_t;

/* Called once, from the event loop. The callback owns `tools`. `error` is NULL on success. The
 * listing frees itself, and must not be used in or after the callback. */
typedef void tb_mcp_listed_t(void *ctx, tb_mcp_tools_t tools, const char *error);

TB_NOT_NULL tb_mcp_listing_t *tb_mcp_list(tb_mcp_session_t *session, tb_mcp_listed_t *done,
                                          void *ctx);
void tb_mcp_listing_cancel(tb_mcp_listing_t *listing); /* Accepts NULL. */
