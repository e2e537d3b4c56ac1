#include "protocol/thoughts.h"

#include "core/buf.h"
#include "protocol/field.h"

static void add(tb_thoughts_t *thoughts, const tb_json_t *object, const char *key) {
    const tb_str_t text = tb_json_get_string(object, key);
    if (tb_str_trim(text).len == 0)
        return;
    thoughts->items = tb_grow(thoughts->items, thoughts->count, &thoughts->capacity, sizeof text);
    thoughts->items[thoughts->count++] = text;
}

static void add_part(tb_thoughts_t *thoughts, const tb_json_t *part) {
    const tb_str_t type = tb_json_get_string(part, "type");
    add(thoughts, part, "thought"); /* In a state it is the text; in a request, a boolean. */
    if (!tb_json_get_bool(part, "thought") && !tb_str_has(type, "thinking") &&
        !tb_str_starts(type, "reasoning"))
        return;
    static const char *const keys[] = {"thinking", "text", "summary", "data"};
    for (size_t i = 0; i < TB_COUNT(keys); i++)
        add(thoughts, part, keys[i]);
}

tb_thoughts_t tb_thoughts_of(const tb_json_t *holder) {
    static const char *const lists[] = {"content", "blocks", "parts", "reasoning_details"};
    tb_thoughts_t thoughts = {0};
    add(&thoughts, holder, "reasoning_content");
    add(&thoughts, holder, "reasoning");
    for (size_t i = 0; i < TB_COUNT(lists); i++) {
        const tb_json_t *parts = tb_json_get(holder, lists[i]);
        TB_EACH_OF (part, parts)
            add_part(&thoughts, part);
    }
    return thoughts;
}

static void add_paragraph(tb_buf_t *out, tb_str_t text) {
    if (tb_str_trim(text).len == 0)
        return;
    tb_buf_puts(out, out->len > 0 ? "\n\n" : "");
    tb_buf_add(out, text);
}

static void add_readable_parts(tb_buf_t *out, const tb_json_t *parts) {
    static const char *const keys[] = {"thinking", "text", "summary", "content"};
    TB_JSON_EACH_ITEM (part, parts) {
        const tb_str_t type = tb_json_get_string(part, "type");
        add_paragraph(out, tb_json_get_string(part, "thought"));
        if (!tb_str_is(type, "thinking") && !tb_str_starts(type, "reasoning"))
            continue;
        for (size_t i = 0; i < TB_COUNT(keys); i++) {
            add_paragraph(out, tb_json_get_string(part, keys[i]));
            TB_JSON_EACH_ITEM (item, tb_json_get(part, keys[i]))
                add_paragraph(out, tb_json_get_string(item, "text"));
        }
    }
}

tb_str_t tb_readable_reasoning(tb_pool_t *pool, const tb_json_t *state, const tb_json_t *output) {
    static const char *const keys[] = {
        "reasoning_content", "reasoning", "reasoning_details", "blocks", "parts", "items"};
    tb_buf_t text = {0};
    /* Where there are several of these, they repeat each other. */
    for (size_t i = 0; i < TB_COUNT(keys) && text.len == 0; i++) {
        add_paragraph(&text, tb_json_get_string(state, keys[i]));
        add_readable_parts(&text, tb_json_get(state, keys[i]));
    }
    if (text.len == 0)
        add_readable_parts(&text, output);
    const tb_str_t copy = tb_pool_copy(pool, tb_buf_str(&text));
    tb_buf_free(&text);
    return copy;
}
