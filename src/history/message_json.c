#include "history/message_json.h"

#include "core/crypto.h"

/* ---- Writing ---- */

static void open_list(tb_buf_t *out, const char *key) {
    tb_json_put_comma(out);
    tb_buf_printf(out, "\"%s\":[", key);
}

static void put_block(tb_buf_t *out, const tb_block_t *block) {
    tb_json_put_comma(out);
    if (block->type == TB_TEXT) {
        tb_buf_puts(out, "{\"type\":\"text\"");
        tb_json_put_field(out, "text", block->data);
        tb_buf_puts(out, "}");
        return;
    }
    tb_buf_puts(out, "{\"type\":\"image\"");
    tb_json_put_field(out, "media_type", block->media_type);
    tb_buf_puts(out, ",\"data\":\"");
    tb_base64_encode(out, block->data);
    tb_buf_puts(out, "\"}");
}

void tb_blocks_put(tb_buf_t *out, const tb_block_t *blocks, size_t count) {
    if (count == 0)
        return;
    open_list(out, "content");
    for (size_t i = 0; i < count; i++)
        put_block(out, &blocks[i]);
    tb_buf_puts(out, "]");
}

void tb_calls_put(tb_buf_t *out, const tb_tool_call_t *calls, size_t count) {
    if (count == 0)
        return;
    open_list(out, "tool_calls");
    for (const tb_tool_call_t *call = calls; call < calls + count; call++) {
        tb_json_put_comma(out);
        tb_buf_puts(out, "{\"id\":");
        tb_json_put(out, call->id);
        tb_json_put_field(out, "name", call->name);
        tb_buf_puts(out, ",\"input\":");
        tb_buf_add(out, call->input);
        tb_buf_puts(out, "}");
    }
    tb_buf_puts(out, "]");
}

void tb_tools_put(tb_buf_t *out, const tb_tool_t *tools, size_t count) {
    open_list(out, "tools");
    for (size_t i = 0; i < count; i++) {
        tb_json_put_comma(out);
        tb_buf_puts(out, "{\"name\":");
        tb_json_put(out, tools[i].name);
        tb_json_put_field(out, "description", tools[i].description);
        tb_buf_puts(out, ",\"parameters\":");
        tb_buf_add(out, tools[i].parameters);
        tb_buf_puts(out, tools[i].is_remote ? ",\"remote\":true}" : "}");
    }
    tb_buf_puts(out, "]");
}

void tb_message_put(tb_buf_t *out, const tb_message_t *msg) {
    tb_json_put_comma(out);
    tb_buf_printf(out, "\"role\":\"%s\"", tb_role_names[msg->role]);
    tb_blocks_put(out, msg->blocks, msg->block_count);
    tb_calls_put(out, msg->calls, msg->call_count);
    tb_json_put_optional(out, "tool_call_id", msg->call_id);
    if (msg->is_error)
        tb_buf_puts(out, ",\"is_error\":true");
    tb_json_put_optional(out, "agent", msg->agent);
}

/* ---- Reading ---- */

tb_str_t tb_source_text(const tb_source_t *source, const char *key) {
    return tb_pool_copy(source->pool, tb_json_text(source->json, key));
}

bool tb_source_list(const tb_source_t *source, const char *key, const json_t **list) {
    *list = json_object_get(source->json, key);
    if (*list && !json_is_null(*list) && !json_is_array(*list))
        return tb_fail(source->err, "\"%s\" is not a list", key);
    for (size_t i = 0; i < json_array_size(*list); i++)
        if (!json_is_object(json_array_get(*list, i)))
            return tb_fail(source->err, "an item of \"%s\" is not an object", key);
    return true;
}

static tb_str_t item_text(const tb_source_t *source, const json_t *list, size_t index,
                          const char *key) {
    return tb_pool_copy(source->pool, tb_json_text(json_array_get(list, index), key));
}

/* The JSON of a member of the next item. */
static tb_str_t next_json(const tb_source_t *source, tb_str_t *items, const char *key) {
    tb_str_t item;
    return tb_pool_copy(source->pool,
                        tb_json_next_item(items, &item) ? tb_json_member(item, key) : TB_STR(""));
}

bool tb_block_get(tb_pool_t *pool, const json_t *json, tb_block_t *block, tb_err_t *err) {
    const tb_str_t type = tb_json_text(json, "type");
    if (tb_str_is(type, "text")) {
        *block = (tb_block_t){TB_TEXT, .data = tb_pool_copy(pool, tb_json_text(json, "text"))};
        return json_is_string(json_object_get(json, "text")) ||
               tb_fail(err, "a text block has no text");
    }
    if (!tb_str_is(type, "image"))
        return tb_fail(err, "a block's type is not \"text\" or \"image\"");
    *block =
        (tb_block_t){TB_IMAGE, .media_type = tb_pool_copy(pool, tb_json_text(json, "media_type"))};
    return tb_base64_decode(pool, tb_json_text(json, "data"), &block->data) ||
           tb_fail(err, "an image's data is not base64");
}

static bool get_blocks(const tb_source_t *source, tb_message_t *msg) {
    const json_t *list;
    if (!tb_source_list(source, "content", &list))
        return false;
    msg->blocks = TB_NEW(source->pool, tb_block_t, json_array_size(list));
    for (size_t i = 0; i < json_array_size(list); i++) {
        const json_t *item = json_array_get(list, i);
        /* The original's thinking has no signature, so no provider takes it. */
        if (!tb_str_is(tb_json_text(item, "type"), "thinking") &&
            !tb_block_get(source->pool, item, &msg->blocks[msg->block_count++], source->err))
            return false;
    }
    return true;
}

static bool get_calls(const tb_source_t *source, tb_message_t *msg) {
    const json_t *list;
    if (!tb_source_list(source, "tool_calls", &list))
        return false;
    msg->call_count = json_array_size(list);
    msg->calls = TB_NEW(source->pool, tb_tool_call_t, msg->call_count);
    tb_str_t items = msg->call_count ? tb_json_member(source->text, "tool_calls") : TB_STR("");
    for (size_t i = 0; i < msg->call_count; i++)
        msg->calls[i] = (tb_tool_call_t){.id = item_text(source, list, i, "id"),
                                         .name = item_text(source, list, i, "name"),
                                         .input = next_json(source, &items, "input")};
    return true;
}

bool tb_message_get(const tb_source_t *source, tb_message_t *msg) {
    *msg = (tb_message_t){tb_role_parse(tb_json_text(source->json, "role")),
                          .call_id = tb_source_text(source, "tool_call_id"),
                          .is_error = json_is_true(json_object_get(source->json, "is_error")),
                          .agent = tb_source_text(source, "agent")};
    return get_blocks(source, msg) && get_calls(source, msg);
}

bool tb_tools_get(const tb_source_t *source, tb_tool_t **tools, size_t *count) {
    const json_t *list;
    if (!tb_source_list(source, "tools", &list))
        return false;
    *count = json_array_size(list);
    *tools = TB_NEW(source->pool, tb_tool_t, *count);
    tb_str_t items = *count ? tb_json_member(source->text, "tools") : TB_STR("");
    for (size_t i = 0; i < *count; i++)
        (*tools)[i] = (tb_tool_t){
            .name = item_text(source, list, i, "name"),
            .description = item_text(source, list, i, "description"),
            .parameters = next_json(source, &items, "parameters"),
            .is_remote = json_is_true(json_object_get(json_array_get(list, i), "remote"))};
    return true;
}
