#include "cli/thoughts.h"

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
