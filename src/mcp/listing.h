/* Gathers a server's tools, page by page. */
#pragma once

#include "mcp/request.h"

typedef struct {
    tb_tool_t tool;
    const char *flaw; /* Why it cannot be offered, or NULL. */
} tb_mcp_tool_t;

/* Starts as {0}. It holds no token. */
typedef struct {
    tb_pool_t *pool;
    tb_mcp_tool_t *items;
    size_t count, capacity;
    const char *cut; /* Why there may be more, or NULL. */
    tb_ms_t expires; /* 0 means never. */
} tb_mcp_tools_t;

void tb_mcp_tools_free(tb_mcp_tools_t *tools); /* Leaves it empty. */

typedef struct tb_mcp_listing tb_mcp_listing_t;

/* Called once, from the loop, and takes over `tools`. `fault` is NULL on success. The listing is
 * gone by then. */
typedef void tb_mcp_listed_t(void *ctx, tb_mcp_tools_t tools, const char *fault);

TB_NOT_NULL tb_mcp_listing_t *tb_mcp_list(tb_mcp_session_t *session, tb_mcp_listed_t *done,
                                          void *ctx);
void tb_mcp_listing_cancel(tb_mcp_listing_t *listing); /* Accepts NULL. */
