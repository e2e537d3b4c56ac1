/* Messages and tools as JSON. The log and the sidecar's socket use the same form. */
#pragma once

#include "history/message.h"
#include "json/json.h"

/* Each adds members to an open object. An empty "content" or "tool_calls" is left out. */
void tb_blocks_put(tb_buf_t *out, const tb_block_t *blocks, size_t count);
void tb_calls_put(tb_buf_t *out, const tb_tool_call_t *calls, size_t count);
void tb_tools_put(tb_buf_t *out, const tb_tool_t *tools, size_t count);
void tb_message_put(tb_buf_t *out, const tb_message_t *msg); /* All but the provider's state. */
void tb_usage_put(tb_buf_t *out, tb_usage_t usage);

/* An object that is being read. What is read from it is copied into `pool`. */
typedef struct {
    tb_pool_t *pool;
    const tb_json_t *json;
    tb_err_t *err; /* Quotes nothing of the object. */
} tb_source_t;

tb_str_t tb_source_text(const tb_source_t *source, const char *key);
/* A list of objects. An absent or null member is an empty one. */
bool tb_source_list(const tb_source_t *source, const char *key, const tb_json_t **list);

/* These check only the JSON types. A call's input and a tool's parameters may be any JSON, or
 * empty. */
bool tb_block_get(tb_pool_t *pool, const tb_json_t *json, tb_block_t *block, tb_err_t *err);
bool tb_message_get(const tb_source_t *source, tb_message_t *msg); /* The role may be unknown. */
bool tb_tools_get(const tb_source_t *source, tb_tool_t **tools, size_t *count);
