#include "history/message_json.h"

#include "core/crypto.h"
#include "history/pdf.h"

/* ---- Writing ---- */

static void put_block(tb_buf_t *out, const tb_block_t *block) {
    TB_JSON_IN_OBJECT (out, NULL) {
        if (block->type == TB_TEXT) {
            tb_json_add_cstring(out, "type", "text");
            tb_json_add_string(out, "text", block->data);
        } else if (block->type == TB_PDF) {
            tb_json_add_cstring(out, "type", "document");
            tb_json_add_optional(out, "name", block->name);
            tb_json_add_base64(out, "data", TB_STR(""), block->data);
        } else {
            tb_json_add_cstring(out, "type", "image");
            tb_json_add_string(out, "media_type", block->media_type);
            tb_json_add_base64(out, "data", TB_STR(""), block->data);
        }
    }
}

void tb_blocks_put(tb_buf_t *out, const tb_block_t *blocks, size_t count) {
    if (count == 0)
        return;
    TB_JSON_IN_ARRAY (out, "content")
        for (size_t i = 0; i < count; i++)
            put_block(out, &blocks[i]);
}

static void put_call(tb_buf_t *out, const tb_tool_call_t *call) {
    TB_JSON_IN_OBJECT (out, NULL) {
        tb_json_add_string(out, "id", call->id);
        tb_json_add_string(out, "name", call->name);
        tb_json_add_raw(out, "input", call->input);
        tb_json_add_optional(out, "mcp_server", call->mcp_server);
    }
}

void tb_calls_put(tb_buf_t *out, const tb_tool_call_t *calls, size_t count) {
    if (count == 0)
        return;
    TB_JSON_IN_ARRAY (out, "tool_calls")
        for (size_t i = 0; i < count; i++)
            put_call(out, &calls[i]);
}

static void put_tool(tb_buf_t *out, const tb_tool_t *tool) {
    TB_JSON_IN_OBJECT (out, NULL) {
        tb_json_add_string(out, "name", tool->name);
        tb_json_add_string(out, "description", tool->description);
        tb_json_add_raw(out, "parameters", tool->parameters);
        tb_json_add_flag(out, "remote", tool->is_remote);
        tb_json_add_optional(out, "mcp_server", tool->mcp_server);
    }
}

void tb_tools_put(tb_buf_t *out, const tb_tool_t *tools, size_t count) {
    TB_JSON_IN_ARRAY (out, "tools")
        for (size_t i = 0; i < count; i++)
            put_tool(out, &tools[i]);
}

void tb_message_put(tb_buf_t *out, const tb_message_t *msg) {
    tb_json_add_cstring(out, "role", tb_role_names[msg->role]);
    tb_blocks_put(out, msg->blocks, msg->block_count);
    tb_calls_put(out, msg->calls, msg->call_count);
    tb_json_add_optional(out, "tool_call_id", msg->call_id);
    tb_json_add_flag(out, "is_error", msg->is_error);
    tb_json_add_optional(out, "agent", msg->agent);
}

void tb_usage_put(tb_buf_t *out, tb_usage_t usage) {
    TB_JSON_IN_OBJECT (out, "usage") {
        tb_json_add_uint(out, "input_tokens", usage.input_tokens);
        tb_json_add_uint(out, "output_tokens", usage.output_tokens);
        tb_json_add_uint(out, "cached_input_tokens", usage.cached_input_tokens);
        if (usage.cache_write_input_tokens > 0)
            tb_json_add_uint(out, "cache_write_input_tokens", usage.cache_write_input_tokens);
        if (usage.cache_write_1h_input_tokens > 0)
            tb_json_add_uint(out, "cache_write_1h_input_tokens", usage.cache_write_1h_input_tokens);
        if (usage.reasoning_tokens > 0)
            tb_json_add_uint(out, "reasoning_tokens", usage.reasoning_tokens);
    }
}

/* ---- Reading ---- */

tb_str_t tb_source_text(const tb_source_t *source, const char *key) {
    return tb_pool_copy(source->pool, tb_json_get_string(source->json, key));
}

bool tb_source_list(const tb_source_t *source, const char *key, const tb_json_t **list) {
    *list = tb_json_get_given(source->json, key);
    if (*list && !tb_json_is(*list, TB_JSON_ARRAY))
        return tb_fail(source->err, "\"%s\" is not a list", key);
    TB_JSON_EACH_ITEM (item, *list)
        if (!tb_json_is(item, TB_JSON_OBJECT))
            return tb_fail(source->err, "an item of \"%s\" is not an object", key);
    return true;
}

bool tb_block_get(tb_pool_t *pool, const tb_json_t *json, tb_block_t *block, tb_err_t *err) {
    const tb_str_t type = tb_json_get_string(json, "type");
    if (tb_str_is(type, "text")) {
        *block =
            (tb_block_t){TB_TEXT, .data = tb_pool_copy(pool, tb_json_get_string(json, "text"))};
        return tb_json_is(tb_json_get(json, "text"), TB_JSON_STRING) ||
               tb_fail(err, "a text block has no text");
    }
    if (tb_str_is(type, "document")) {
        *block = (tb_block_t){TB_PDF, .media_type = TB_STR(TB_PDF_MEDIA_TYPE),
                              .name = tb_pool_copy(pool, tb_json_get_string(json, "name"))};
        return (tb_json_is(tb_json_get(json, "data"), TB_JSON_STRING) &&
                tb_base64_decode(pool, tb_json_get_string(json, "data"), &block->data)) ||
               tb_fail(err, "a document's data is not base64");
    }
    if (!tb_str_is(type, "image"))
        return tb_fail(err, "a block's type is not \"text\", \"image\" or \"document\"");
    *block = (tb_block_t){TB_IMAGE,
                          .media_type = tb_pool_copy(pool, tb_json_get_string(json, "media_type"))};
    return tb_base64_decode(pool, tb_json_get_string(json, "data"), &block->data) ||
           tb_fail(err, "an image's data is not base64");
}

static bool get_blocks(const tb_source_t *source, tb_message_t *msg) {
    const tb_json_t *list;
    if (!tb_source_list(source, "content", &list))
        return false;
    msg->blocks = TB_NEW(source->pool, tb_block_t, tb_json_item_count(list));
    TB_JSON_EACH_ITEM (item, list) {
        /* The original's thinking has no signature, so no provider takes it. */
        if (!tb_str_is(tb_json_get_string(item, "type"), "thinking") &&
            !tb_block_get(source->pool, item, &msg->blocks[msg->block_count++], source->err))
            return false;
    }
    return true;
}

static bool get_calls(const tb_source_t *source, tb_message_t *msg) {
    const tb_json_t *list;
    if (!tb_source_list(source, "tool_calls", &list))
        return false;
    tb_pool_t *pool = source->pool;
    msg->calls = TB_NEW(pool, tb_tool_call_t, tb_json_item_count(list));
    TB_JSON_EACH_ITEM (item, list)
        msg->calls[msg->call_count++] =
            (tb_tool_call_t){.id = tb_pool_copy(pool, tb_json_get_string(item, "id")),
                             .name = tb_pool_copy(pool, tb_json_get_string(item, "name")),
                             .input = tb_pool_copy(pool, tb_json_get_span(item, "input"))};
    return true;
}

bool tb_message_get(const tb_source_t *source, tb_message_t *msg) {
    *msg = (tb_message_t){tb_role_parse(tb_json_get_string(source->json, "role")),
                          .call_id = tb_source_text(source, "tool_call_id"),
                          .is_error = tb_json_get_bool(source->json, "is_error"),
                          .agent = tb_source_text(source, "agent")};
    return get_blocks(source, msg) && get_calls(source, msg);
}

bool tb_tools_get(const tb_source_t *source, tb_tool_t **tools, size_t *count) {
    const tb_json_t *list;
    if (!tb_source_list(source, "tools", &list))
        return false;
    tb_pool_t *pool = source->pool;
    *count = 0;
    *tools = TB_NEW(pool, tb_tool_t, tb_json_item_count(list));
    TB_JSON_EACH_ITEM (item, list)
        (*tools)[(*count)++] = (tb_tool_t){
            .name = tb_pool_copy(pool, tb_json_get_string(item, "name")),
            .description = tb_pool_copy(pool, tb_json_get_string(item, "description")),
            .parameters = tb_pool_copy(pool, tb_json_get_span(item, "parameters")),
            .is_remote = tb_json_get_bool(item, "remote"),
            .mcp_server = tb_pool_copy(source->pool, tb_json_get_string(item, "mcp_server"))};
    return true;
}
