/* The tools of all servers, merged into the list that the model gets, with each tool's server. */
#pragma once

#include "mcp/protocol.h"
#include "mcp/server.h"

/* Initialize with {0}. */
typedef struct {
    tb_pool_t *pool;
    tb_tool_t tools[TB_MCP_TOOLS_MAX];
    const char *server_names[TB_MCP_TOOLS_MAX]; /* The name of each tool's server. */
    bool is_read_only[TB_MCP_TOOLS_MAX];
    size_t count;
    /* The warnings of the last build, kept so that they are not logged again. */
    tb_buf_t warnings;
} tb_mcp_tool_table_t;

/* Rebuilds the table from the allowed tools of `servers`. If two servers have a tool of the same
 * name, the earlier server's tool is used. */
void tb_mcp_tool_table_build(tb_mcp_tool_table_t *table, tb_mcp_server_t *const *servers,
                             size_t count);
/* Writes the body of an MCP_TOOLS. */
void tb_mcp_tool_table_put(tb_buf_t *out, const tb_mcp_tool_table_t *table);
/* The tool's index, or `table->count` if there is none. */
size_t tb_mcp_tool_table_find(const tb_mcp_tool_table_t *table, tb_str_t name);
