#include "provider/encode.h"

#include "conf/catalog.h"
#include "conf/extra.h"
#include "core/crypto.h"
#include "core/utf8.h"
#include "history/image.h"
#include "protocol/model_traits.h"
#include "json/json.h"

#include <stdarg.h>
#include <stdio.h>
#include <string.h>

#define NOTE_MAX 300

void tb_encode_note(tb_translation_t *tr, const char *format, ...) {
    char text[NOTE_MAX];
    va_list args;
    va_start(args, format);
    vsnprintf(text, sizeof text, format, args);
    va_end(args);
    for (size_t i = 0; i < tr->notes.count; i++)
        if (tb_str_is(tr->notes.items[i], text))
            return;
    if (tr->notes.count == TB_NOTES_MAX)
        return;
    tr->notes.items[tr->notes.count++] = tb_pool_copy(tr->pool, tb_str(text));
    tb_builder_add_notice(tr->builder, tb_str(text));
}

void tb_encode_refuse(tb_translation_t *tr, const char *format, ...) {
    char text[NOTE_MAX];
    va_list args;
    va_start(args, format);
    vsnprintf(text, sizeof text, format, args);
    va_end(args);
    /* With this kind, the engine does not look for the cause in the history. */
    const tb_turn_error_t error = tb_own_error(400, TB_ERROR_CONFIG, text);
    tb_builder_end_with_error(tr->builder, &error);
}

uint32_t tb_encode_token_limit(tb_translation_t *tr, const tb_options_t *options) {
    const tb_target_t *target = tr->target;
    tr->token_limit =
        tb_model_token_limit(target->model, options->max_tokens,
                             target->is_limited ? target->max_tokens : 0, options->effort);
    if (target->budget_limit > 0 && target->budget_limit < tr->token_limit) {
        tr->token_limit = target->budget_limit;
        tb_encode_note(tr, "max_tokens was lowered to %u, which the client's budget covers",
                       tr->token_limit);
    } else if (tr->token_limit < options->max_tokens)
        tb_encode_note(tr, "max_tokens was lowered to %u, the limit of the model%s",
                       tr->token_limit, target->is_limited ? "'s settings" : "");
    return tr->token_limit;
}

tb_str_t tb_encode_id(tb_pool_t *pool, tb_str_t id, bool is_legal) {
    return is_legal && id.len > 0 ? id : tb_pool_printf(pool, "call_%.24s", tb_sha256(id).hex);
}

tb_str_t tb_encode_input(const tb_translation_t *tr, const tb_tool_call_t *call) {
    if (call->input.len == 0)
        return TB_STR("{}");
    return tb_property_names_to_aliases(tb_builder_property_names(tr->builder), call->input);
}

void tb_encode_tool(tb_translation_t *tr, tb_buf_t *out, const tb_tool_t *tool,
                    tb_name_rules_t name_rules, tb_tool_rules_t rules, const char *schema_key) {
    const tb_str_t sent_name = tb_tool_name_legalize(tr->pool, tool->name, name_rules);
    tb_json_add_string(out, "name", sent_name);
    if (!tb_str_eq(sent_name, tool->name))
        tb_builder_alias(tr->builder, sent_name, tool->name);

    tb_pool_t *scratch = tb_pool_new();
    const tb_tool_t sent =
        tb_schema_adapt(scratch, tool, rules, tb_builder_property_names(tr->builder));
    tb_json_add_raw(out, schema_key, sent.parameters);
    tb_json_add_optional(out, "description", sent.description);
    tb_pool_free(scratch);
}

static bool takes_type(tb_image_limits_t limits, const tb_image_t *image) {
    return !limits.no_gif || strcmp(image->media_type, "image/gif") != 0;
}

const char *tb_encode_image_type(const tb_block_t *image, tb_image_limits_t limits) {
    tb_image_t found;
    const bool fits = tb_image_inspect(image->data, &found) && image->data.len <= limits.bytes &&
                      found.width <= limits.side && found.height <= limits.side &&
                      takes_type(limits, &found);
    return fits ? found.media_type : NULL;
}

tb_str_t tb_encode_image_note(tb_pool_t *pool, const tb_block_t *image, tb_image_limits_t limits) {
    tb_image_t found;
    if (!tb_image_inspect(image->data, &found))
        return TB_STR("[An image was left out: it is not a PNG, JPEG, GIF or WebP image.]");
    if (!takes_type(limits, &found))
        return TB_STR("[An image was left out: this model takes no GIF.]");
    if (image->data.len > limits.bytes)
        return tb_pool_printf(pool, "[An image of %zu bytes was left out: the limit is %zu.]",
                              image->data.len, limits.bytes);
    return tb_pool_printf(pool, "[An image of %ux%u pixels was left out: the limit is %u a side.]",
                          found.width, found.height, limits.side);
}

void tb_encode_text(tb_buf_t *out, tb_str_t text) {
    TB_JSON_IN_OBJECT (out, NULL) {
        tb_json_add_cstring(out, "type", "text");
        tb_json_add_string(out, "text", text);
    }
}

tb_str_t tb_encode_plain(tb_pool_t *pool, const tb_message_t *msg, const char *for_image) {
    if (msg->block_count == 1 && msg->blocks[0].type == TB_TEXT)
        return msg->blocks[0].data;
    tb_buf_t lines = {0};
    for (size_t i = 0; i < msg->block_count; i++) {
        tb_buf_puts(&lines, i > 0 ? "\n" : "");
        if (msg->blocks[i].type == TB_TEXT)
            tb_buf_add(&lines, msg->blocks[i].data);
        else
            tb_buf_puts(&lines, msg->blocks[i].type == TB_PDF ? TB_PDF_FOLLOWS : for_image);
    }
    const tb_str_t text = tb_pool_copy(pool, tb_buf_str(&lines));
    tb_buf_free(&lines);
    return text;
}

void tb_encode_extra(tb_buf_t *out, const tb_json_t *settings, const char *except) {
    TB_JSON_EACH_MEMBER (setting, settings)
        if (!except || !tb_extra_same_key(setting->key, tb_str(except)))
            tb_json_add_member(out, setting);
}

void tb_encode_no_store(const tb_translation_t *tr, tb_buf_t *out, tb_protocol_t protocol) {
    if (tb_target_is_vendor(tr->target, protocol) && !tb_extra_member(tr->extra, "store"))
        tb_json_add_bool(out, "store", false);
}

size_t tb_encode_run_length(const tb_assignment_t *assignment, size_t at) {
    const tb_message_t *msgs = assignment->messages;
    size_t end = at;
    while (end < assignment->message_count &&
           (msgs[end].role == TB_ASSISTANT) == (msgs[at].role == TB_ASSISTANT))
        end++;
    return end - at;
}

void tb_encode_state_tag(tb_buf_t *out, const tb_target_t *target) {
    tb_json_add_cstring(out, "provider", target->provider->name);
    tb_json_add_string(out, "model", target->model);
}

const tb_json_t *tb_encode_own_state(const tb_translation_t *tr, const tb_message_t *msg) {
    if (msg->provider_state.len == 0)
        return NULL;
    const size_t depth = 3; /* The state, a list in it, and the list's items. */
    tb_err_t ignored;
    const tb_json_t *state = tb_json_read_stored(tr->pool, msg->provider_state, depth, &ignored);
    const bool is_own =
        tb_str_is(tb_json_get_string(state, "provider"), tr->target->provider->name) &&
        tb_str_eq(tb_json_get_string(state, "model"), tb_utf8_repair(tr->pool, tr->target->model));
    return is_own ? state : NULL;
}

size_t tb_encode_all_text_bytes(const tb_json_t *items) {
    size_t sum = 0;
    TB_JSON_EACH_ITEM (item, items)
        sum += tb_json_get_count(item, "bytes");
    return sum;
}

tb_str_t tb_encode_take(tb_str_t *text, size_t bytes) {
    const tb_str_t start = tb_utf8_cut(*text, bytes);
    *text = tb_str_skip(*text, start.len);
    return start;
}
