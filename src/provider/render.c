#include "provider/render.h"

#include "conf/extra.h"
#include "core/crypto.h"
#include "core/utf8.h"
#include "history/image.h"
#include "provider/schema.h"
#include "json/json.h"

#include <stdlib.h>
#include <string.h>

void tb_render_id(tb_buf_t *out, tb_str_t id, bool is_legal) {
    if (is_legal && id.len > 0)
        tb_json_put(out, id);
    else
        tb_buf_printf(out, "\"call_%.24s\"", tb_sha256(id).hex);
}

void tb_render_tool(tb_translation_t *tr, tb_buf_t *out, const tb_tool_t *tool,
                    tb_name_rules_t rules, const char *schema_key) {
    tb_buf_puts(out, "\"name\":");
    const size_t start = out->len + 1;
    tb_tool_name_put(out, tool->name, rules);
    const tb_str_t sent_name = {out->data + start, out->len - start - 1};
    if (!tb_str_eq(sent_name, tool->name))
        tb_builder_alias(tr->builder, sent_name, tool->name);

    tb_buf_t left_out = {0};
    tb_buf_printf(out, ",\"%s\":", schema_key);
    tb_schema_put(out, tool->parameters, &left_out);
    tb_str_t description = tool->description;
    if (left_out.len > 0)
        description =
            tb_pool_printf(tr->pool, "%.*s\nThe input must also match this schema: {%.*s}",
                           TB_FMT(description), TB_FMT(tb_buf_str(&left_out)));
    if (description.len > 0)
        tb_json_put_field(out, "description", description);
    tb_buf_free(&left_out);
}

static bool takes_type(tb_image_limits_t limits, const tb_image_t *image) {
    return !limits.no_gif || strcmp(image->media_type, "image/gif") != 0;
}

const char *tb_render_image_type(const tb_block_t *image, tb_image_limits_t limits) {
    tb_image_t found;
    const bool fits = tb_image_inspect(image->data, &found) && image->data.len <= limits.bytes &&
                      found.width <= limits.side && found.height <= limits.side &&
                      takes_type(limits, &found);
    return fits ? found.media_type : NULL;
}

tb_str_t tb_render_image_note(tb_pool_t *pool, const tb_block_t *image, tb_image_limits_t limits) {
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

void tb_render_text(tb_buf_t *out, tb_str_t text) {
    tb_json_put_comma(out);
    tb_buf_puts(out, "{\"type\":\"text\"");
    tb_json_put_field(out, "text", text);
    tb_buf_puts(out, "}");
}

tb_str_t tb_render_plain(tb_pool_t *pool, const tb_message_t *msg, const char *for_image) {
    if (msg->block_count == 1 && msg->blocks[0].type == TB_TEXT)
        return msg->blocks[0].data;
    tb_buf_t lines = {0};
    for (size_t i = 0; i < msg->block_count; i++) {
        tb_buf_puts(&lines, i > 0 ? "\n" : "");
        tb_buf_add(&lines,
                   msg->blocks[i].type == TB_TEXT ? msg->blocks[i].data : tb_str(for_image));
    }
    const tb_str_t text = tb_pool_copy(pool, tb_buf_str(&lines));
    tb_buf_free(&lines);
    return text;
}

void tb_render_extra(tb_buf_t *out, tb_str_t settings, const char *except) {
    for (tb_str_t key, value; tb_json_next_member(&settings, &key, &value);)
        if (!except || !tb_extra_same_key(key, tb_str(except)))
            tb_buf_printf(out, ",\"%.*s\":%.*s", TB_FMT(key), TB_FMT(value));
}

size_t tb_render_side(const tb_assignment_t *assignment, size_t at) {
    const tb_message_t *msgs = assignment->messages;
    size_t end = at;
    while (end < assignment->message_count &&
           (msgs[end].role == TB_ASSISTANT) == (msgs[at].role == TB_ASSISTANT))
        end++;
    return end - at;
}

void tb_render_state_tag(tb_buf_t *out, const tb_target_t *target) {
    tb_buf_printf(out, "{\"provider\":\"%s\"", target->provider->name);
    tb_json_put_field(out, "model", target->model);
}

tb_str_t tb_render_own_state(const tb_message_t *msg, const tb_target_t *target) {
    if (msg->provider_state.len == 0)
        return TB_STR("");
    tb_buf_t tag = {0};
    tb_render_state_tag(&tag, target);
    tb_buf_puts(&tag, ",");
    const bool own = msg->provider_state.len > tag.len &&
                     tb_str_eq((tb_str_t){msg->provider_state.ptr, tag.len}, tb_buf_str(&tag));
    tb_buf_free(&tag);
    return own ? msg->provider_state : TB_STR("");
}

size_t tb_render_text_bytes(tb_str_t item) {
    char digits[16];
    tb_str_copy(digits, sizeof digits, tb_json_member(item, "bytes"));
    return strtoul(digits, NULL, 10);
}

size_t tb_render_all_text_bytes(tb_str_t items) {
    size_t sum = 0;
    for (tb_str_t item; tb_json_next_item(&items, &item);)
        sum += tb_render_text_bytes(item);
    return sum;
}

tb_str_t tb_render_take(tb_str_t *text, size_t bytes) {
    const tb_str_t start = tb_utf8_cut(*text, bytes);
    *text = tb_str_skip(*text, start.len);
    return start;
}
