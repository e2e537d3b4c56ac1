/* The one list that the model is offered, and which server each of its tools belongs to. */
#pragma once

#include "mcp/protocol.h"
#include "mcp/server.h"

/* Starts as {0}. */
typedef struct {
    tb_pool_t *pool;
    tb_tool_t tools[TB_MCP_TOOLS_MAX];
    const char *owners[TB_MCP_TOOLS_MAX]; /* The servers' names. */
    size_t count;
    tb_buf_t warnings; /* Those in force, which are not logged again. */
} tb_mcp_offer_t;

/* Makes it anew from the allowed tools of `servers`, of which an earlier one wins a name. */
void tb_mcp_offer_make(tb_mcp_offer_t *offer, tb_mcp_server_t *const *servers, size_t count);
/* The tool's index, or `offer->count` if there is none. */
size_t tb_mcp_offer_find(const tb_mcp_offer_t *offer, tb_str_t name);
