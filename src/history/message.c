#include "history/message.h"

#include "json/json.h"

#define PART_JSON_SIZE 64 /* The keys and punctuation around a message, a block or a call. */

const char *const tb_role_names[TB_ROLE_UNKNOWN] = {
    [TB_USER] = "user", [TB_ASSISTANT] = "assistant", [TB_TOOL] = "tool"};

const char *const tb_stop_names[] = {[TB_STOP_NONE] = "",
                                     [TB_END_TURN] = "end_turn",
                                     [TB_TOOL_USE] = "tool_use",
                                     [TB_MAX_TOKENS] = "max_tokens"};
const char *const tb_error_kind_names[] = {[TB_ERROR_OTHER] = "other",
                                           [TB_ERROR_CONFIG] = "config",
                                           [TB_ERROR_INPUT] = "input",
                                           [TB_ERROR_TOO_LONG] = "too_long",
                                           [TB_ERROR_THINKING] = "thinking"};
const char *const tb_error_origin_names[] = {
    [TB_FROM_UNKNOWN] = "", [TB_FROM_TIGHTBEAM] = "tightbeam", [TB_FROM_PROVIDER] = "provider"};

tb_role_t tb_role_parse(tb_str_t name) {
    return (tb_role_t)tb_str_index(name, tb_role_names, TB_COUNT(tb_role_names), TB_ROLE_UNKNOWN);
}

tb_stop_t tb_stop_parse(tb_str_t name) {
    return (tb_stop_t)tb_str_index(name, tb_stop_names, TB_COUNT(tb_stop_names), TB_END_TURN);
}

tb_error_kind_t tb_error_kind_parse(tb_str_t name) {
    return (tb_error_kind_t)tb_str_index(name, tb_error_kind_names, TB_ERROR_KINDS, TB_ERROR_OTHER);
}

tb_error_origin_t tb_error_origin_parse(tb_str_t name) {
    return (tb_error_origin_t)tb_str_index(name, tb_error_origin_names,
                                           TB_COUNT(tb_error_origin_names), TB_FROM_UNKNOWN);
}

void tb_usage_add(tb_usage_t *sum, tb_usage_t usage) {
    sum->input_tokens += usage.input_tokens;
    sum->output_tokens += usage.output_tokens;
    sum->cached_input_tokens += usage.cached_input_tokens;
    sum->cache_write_input_tokens += usage.cache_write_input_tokens;
    sum->reasoning_tokens += usage.reasoning_tokens;
}

tb_message_t tb_message_copy(tb_pool_t *pool, const tb_message_t *msg) {
    tb_message_t copy = *msg;
    copy.blocks = TB_NEW(pool, tb_block_t, msg->block_count);
    for (size_t i = 0; i < msg->block_count; i++)
        copy.blocks[i] = (tb_block_t){.type = msg->blocks[i].type,
                                      .data = tb_pool_copy(pool, msg->blocks[i].data),
                                      .media_type = tb_pool_copy(pool, msg->blocks[i].media_type),
                                      .name = tb_pool_copy(pool, msg->blocks[i].name)};
    copy.calls = TB_NEW(pool, tb_tool_call_t, msg->call_count);
    for (size_t i = 0; i < msg->call_count; i++)
        copy.calls[i] = (tb_tool_call_t){.id = tb_pool_copy(pool, msg->calls[i].id),
                                         .name = tb_pool_copy(pool, msg->calls[i].name),
                                         .input = tb_pool_copy(pool, msg->calls[i].input)};
    copy.call_id = tb_pool_copy(pool, msg->call_id);
    copy.agent = tb_pool_copy(pool, msg->agent);
    copy.provider_state = tb_pool_copy(pool, msg->provider_state);
    return copy;
}

static bool block_eq(const tb_block_t *a, const tb_block_t *b) {
    return a->type == b->type && tb_str_eq(a->data, b->data) && tb_str_eq(a->name, b->name);
}

static bool call_eq(const tb_tool_call_t *a, const tb_tool_call_t *b) {
    return tb_str_eq(a->id, b->id) && tb_str_eq(a->name, b->name) && tb_str_eq(a->input, b->input);
}

bool tb_message_eq(const tb_message_t *a, const tb_message_t *b) {
    bool same = a->role == b->role && a->block_count == b->block_count &&
                a->call_count == b->call_count && a->is_error == b->is_error &&
                tb_str_eq(a->call_id, b->call_id) && tb_str_eq(a->agent, b->agent);
    for (size_t i = 0; same && i < a->block_count; i++)
        same = block_eq(&a->blocks[i], &b->blocks[i]);
    for (size_t i = 0; same && i < a->call_count; i++)
        same = call_eq(&a->calls[i], &b->calls[i]);
    return same;
}

size_t tb_message_size(const tb_message_t *msg) {
    size_t size = msg->call_id.len + msg->provider_state.len;
    for (size_t i = 0; i < msg->block_count; i++)
        size += msg->blocks[i].data.len + msg->blocks[i].name.len;
    for (size_t i = 0; i < msg->call_count; i++)
        size += msg->calls[i].id.len + msg->calls[i].name.len + msg->calls[i].input.len;
    return size;
}

size_t tb_message_json_size(const tb_message_t *msg) {
    size_t size = tb_message_size(msg) + PART_JSON_SIZE * (1 + msg->block_count + msg->call_count);
    for (size_t i = 0; i < msg->block_count; i++) {
        const tb_str_t data = msg->blocks[i].data;
        size += msg->blocks[i].type == TB_TEXT ? tb_json_size(data) - data.len : data.len / 3;
    }
    return size;
}
