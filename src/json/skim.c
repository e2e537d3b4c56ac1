#include "json/skim.h"

/* `at` is an opening quote. Returns the place after the closing one, or 0. */
static size_t skip_string(tb_str_t text, size_t at) {
    for (const char *quote = text.ptr + at;
         (quote = memchr(quote + 1, '"', (size_t)(text.ptr + text.len - quote - 1)));) {
        const char *first_backslash = quote;
        while (first_backslash[-1] == '\\')
            first_backslash--;
        if ((quote - first_backslash) % 2 == 0)
            return (size_t)(quote + 1 - text.ptr);
    }
    return 0;
}

/* The place of the comma or the bracket that follows the first value of `text`, or 0. */
static size_t skip_value(tb_str_t text, size_t *commas) {
    size_t depth = 0;
    for (size_t at = 0; at < text.len;) {
        const char byte = text.ptr[at];
        if (byte == '"') {
            at = skip_string(text, at);
            if (at == 0)
                return 0;
            continue;
        }
        const bool closes = byte == '}' || byte == ']';
        if (depth == 0 && (closes || byte == ','))
            return at;
        *commas += depth == 1 && byte == ',';
        depth += byte == '{' || byte == '[';
        depth -= closes;
        at++;
    }
    return 0;
}

tb_json_skim_t tb_json_skim(tb_str_t object) {
    object = tb_str_trim(object);
    return (tb_json_skim_t){.rest = tb_str_starts(object, "{") ? object : TB_STR("")};
}

/* `rest` starts with the brace or the comma before a member, or with the closing brace. */
bool tb_json_skim_next(tb_json_skim_t *skim, tb_str_t *key, tb_str_t *value) {
    skim->is_whole = skim->rest.len == 1 && skim->rest.ptr[0] == '}';
    if (skim->rest.len == 0)
        return false;
    tb_str_t text = tb_str_trim(tb_str_skip(skim->rest, 1));
    const size_t key_end = text.len > 0 && text.ptr[0] == '"' ? skip_string(text, 0) : 0;
    if (key_end == 0)
        return false;
    *key = (tb_str_t){text.ptr + 1, key_end - 2};
    text = tb_str_trim(tb_str_skip(text, key_end));
    if (text.len == 0 || text.ptr[0] != ':')
        return false;
    text = tb_str_skip(text, 1);
    size_t commas = 0;
    const size_t end = skip_value(text, &commas);
    *value = tb_str_trim((tb_str_t){text.ptr, end});
    const bool has_items =
        value->len > 2 && value->ptr[0] == '[' && tb_str_trim(tb_str_skip(*value, 1)).len > 1;
    skim->item_count = has_items ? commas + 1 : 0;
    skim->rest = tb_str_skip(text, end);
    return end > 0;
}

tb_str_t tb_json_skim_string(tb_str_t value) {
    return value.len >= 2 && value.ptr[0] == '"' ? (tb_str_t){value.ptr + 1, value.len - 2}
                                                 : TB_STR("");
}
