/* Builds the HTTP headers of a request. Since MCP revision 2026-07-28, a tool's schema can mark
 * a property with x-mcp-header; the property's value is then also sent in a header. */
#pragma once

#include "json/json.h"

#define TB_MCP_MARKS_MAX 64 /* How many properties of one tool may be marked. */

typedef struct {
    tb_pool_t *pool;
    const char *lines[TB_MCP_MARKS_MAX + 16]; /* Ends with NULL. */
    size_t count;
} tb_mcp_headers_t;

/* `value` must have no control character. */
void tb_mcp_header_add(tb_mcp_headers_t *headers, const char *name, tb_str_t value);
/* Accepts any value. A value that is not safe in a header is encoded as base64. */
void tb_mcp_header_encode(tb_mcp_headers_t *headers, const char *name, tb_str_t value);
/* Adds a header for each member of `input` that `schema` marks. False if a mark is invalid. */
bool tb_mcp_header_params(tb_mcp_headers_t *headers, tb_str_t schema, tb_str_t input);
