/* A request's headers, and those in which revision 2026-07-28 repeats parts of the body. */
#pragma once

#include "json/json.h"

#define TB_MCP_MARKS_MAX 64 /* Properties of one tool that are marked with x-mcp-header. */

typedef struct {
    tb_pool_t *pool;
    const char *lines[TB_MCP_MARKS_MAX + 16]; /* Ends with NULL. */
    size_t count;
} tb_mcp_headers_t;

/* `value` must have no control character. */
void tb_mcp_header_add(tb_mcp_headers_t *headers, const char *name, tb_str_t value);
/* For any value: one that a header cannot hold as it is goes in base64. */
void tb_mcp_header_encode(tb_mcp_headers_t *headers, const char *name, tb_str_t value);
/* Adds the members of `input` that `schema` marks. False if a mark is invalid. */
bool tb_mcp_header_params(tb_mcp_headers_t *headers, tb_str_t schema, tb_str_t input);
