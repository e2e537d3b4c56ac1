#include "json/json.h"

#include "core/scan.h"
#include "core/utf8.h"
#include "json/json_lift.h"

#include <stdlib.h>
#include <string.h>

/* The UTF-16 unit of a \uXXXX escape at the start of `text`, else 0. */
static unsigned long escaped_unit(tb_str_t text) {
    char digits[5];
    if (text.len < 6 || !tb_str_starts(text, "\\u"))
        return 0;
    tb_str_copy(digits, sizeof digits, (tb_str_t){text.ptr + 2, 4});
    return strtoul(digits, NULL, 16);
}

/* The length of the character or escape that `text` starts with, and whether it is Unicode. */
static size_t next_character(tb_str_t text, bool *valid) {
    *valid = true;
    if (text.ptr[0] != '\\' || text.len == 1) {
        uint32_t code;
        const size_t len = tb_utf8_next(text, &code);
        *valid = len > 0;
        return len ? len : 1;
    }
    const unsigned long unit = escaped_unit(text);
    if (unit >> 11 != 0xd800 >> 11)
        return 2;
    if (unit < 0xdc00 && escaped_unit(tb_str_skip(text, 6)) >> 10 == 0xdc00 >> 10)
        return 12;
    *valid = false;
    return 6;
}

static void put_mended(tb_buf_t *out, tb_str_t text) {
    size_t start = 0;
    for (size_t at = 0; (at += tb_scan_unescaped(tb_str_skip(text, at))) < text.len;) {
        bool valid;
        const size_t len = next_character(tb_str_skip(text, at), &valid);
        if (!valid) {
            tb_buf_add(out, (tb_str_t){text.ptr + start, at - start});
            tb_buf_puts(out, TB_REPLACEMENT);
            start = at + len;
        }
        at += len;
    }
    tb_buf_add(out, tb_str_skip(text, start));
}

static json_t *load(tb_str_t text, json_error_t *error) {
    const size_t flags = JSON_DECODE_ANY | JSON_DECODE_INT_AS_REAL | JSON_ALLOW_NUL;
    json_t *value = tb_json_load_lifted(text, flags);
    return value ? value : json_loadb(text.len ? text.ptr : "", text.len, flags, error);
}

/* The length of the string that `text` starts with, with its quotes. */
static size_t string_length(tb_str_t text) {
    size_t len = 1;
    while (len < text.len && text.ptr[len] != '"') {
        const size_t plain = tb_scan_unescaped(tb_str_skip(text, len));
        len += plain > 0 ? plain : text.ptr[len] == '\\' ? 2 : 1;
    }
    return len < text.len ? len + 1 : text.len;
}

json_t *tb_json_parse(tb_str_t text, tb_err_t *err) {
    if (text.len <= TB_JSON_VALUES_MAX || tb_json_count_values(text) <= TB_JSON_VALUES_MAX)
        return tb_json_parse_stored(text, err);
    tb_err_set(err, "past the limit of %d JSON keys and values", TB_JSON_VALUES_MAX);
    return NULL;
}

static bool fail_too_deep(tb_err_t *err) {
    return tb_fail(err, "nested deeper than the limit of %d", TB_JSON_DEPTH_MAX);
}

json_t *tb_json_parse_stored(tb_str_t text, tb_err_t *err) {
    /* jansson passes over one that follows a number or a word. */
    const char *nul = text.len > 0 ? memchr(text.ptr, '\0', text.len) : NULL;
    if (nul) {
        tb_err_set(err, "not valid JSON (a NUL at byte %td)", nul - text.ptr + 1);
        return NULL;
    }
    json_error_t error;
    json_t *value = load(text, &error);
    if (!value) {
        tb_buf_t mended = {0};
        put_mended(&mended, text);
        value = load(tb_buf_str(&mended), &error);
        tb_buf_free(&mended);
    }
    if (value)
        return value;
    if (json_error_code(&error) == json_error_stack_overflow) {
        fail_too_deep(err);
        return NULL;
    }
    const char *quote = strstr(error.text, " near ");
    tb_err_set(err, "not valid JSON (%.*s at byte %d)",
               quote ? (int)(quote - error.text) : (int)strlen(error.text), error.text,
               error.position);
    return NULL;
}

tb_str_t tb_json_text(const json_t *object, const char *key) {
    const json_t *value = json_object_get(object, key);
    if (!json_is_string(value))
        return TB_STR("");
    return (tb_str_t){json_string_value(value), json_string_length(value)};
}

uint64_t tb_json_count(const json_t *object, const char *key) {
    const double value = json_number_value(json_object_get(object, key));
    return value > 0 && value <= 0x1p53 ? (uint64_t)value : 0;
}

void tb_json_put(tb_buf_t *out, tb_str_t text) {
    tb_json_quote(out, text);
}

void tb_json_put_field(tb_buf_t *out, const char *key, tb_str_t text) {
    tb_buf_puts(out, ",\"");
    tb_buf_puts(out, key);
    tb_buf_puts(out, "\":");
    tb_json_put(out, text);
}

void tb_json_put_optional(tb_buf_t *out, const char *key, tb_str_t text) {
    if (text.len > 0)
        tb_json_put_field(out, key, text);
}

void tb_json_put_comma(tb_buf_t *out) {
    if (out->len > 0 && out->data[out->len - 1] != '[' && out->data[out->len - 1] != '{')
        tb_buf_puts(out, ",");
}

/* Takes one token from valid JSON: a string, a number or word, or a sign. Empty at the end. */
static tb_str_t take_token(tb_str_t *text) {
    static const char signs[] = "{}[]:, \t\r\n";
    *text = tb_str_trim(*text);
    size_t len = text->len > 0;
    if (len && text->ptr[0] == '"') {
        len = string_length(*text);
    } else if (len && !strchr(signs, text->ptr[0])) {
        while (len < text->len && !strchr(signs, text->ptr[len]))
            len++;
    }
    const tb_str_t token = {text->ptr, len};
    *text = tb_str_skip(*text, len);
    return token;
}

/* How a token changes the depth. The end of the text closes. */
static int nesting(tb_str_t token) {
    if (token.len == 0 || token.ptr[0] == '}' || token.ptr[0] == ']')
        return -1;
    return token.ptr[0] == '{' || token.ptr[0] == '[';
}

static bool is_key_with_nul(tb_str_t token, tb_str_t rest) {
    return tb_str_starts(tb_str_trim(rest), ":") && tb_str_has(token, "\\u0000");
}

json_t *tb_json_parse_outline(tb_str_t text, tb_err_t *err) {
    json_t *value = tb_json_parse(text, err);
    if (value)
        return value;
    tb_buf_t outline = {0};
    int depth = 0;
    for (tb_str_t token; (token = take_token(&text)).len > 0;) {
        depth -= nesting(token) < 0;
        if (depth <= TB_JSON_DEPTH_MAX) {
            tb_buf_add(&outline, is_key_with_nul(token, text) ? TB_STR("\"\"") : token);
            tb_buf_puts(&outline, " ");
        }
        depth += nesting(token) > 0;
    }
    tb_err_t ignored; /* Its position would not be one in `text`. */
    value = tb_json_parse(tb_buf_str(&outline), &ignored);
    tb_buf_free(&outline);
    return value;
}

bool tb_json_next_item(tb_str_t *items, tb_str_t *item) {
    if (nesting(take_token(items)) < 0) /* The sign before the item. */
        return false;
    const tb_str_t first = take_token(items);
    if (nesting(first) < 0)
        return false;
    for (int depth = nesting(first); depth > 0;)
        depth += nesting(take_token(items));
    *item = (tb_str_t){first.ptr, (size_t)(items->ptr - first.ptr)};
    return true;
}

bool tb_json_next_member(tb_str_t *members, tb_str_t *key, tb_str_t *value) {
    if (!tb_json_next_item(members, key) || key->len < 2)
        return false;
    *key = (tb_str_t){key->ptr + 1, key->len - 2};
    return tb_json_next_item(members, value);
}

tb_str_t tb_json_member(tb_str_t object, const char *key) {
    tb_str_t found = TB_STR(""), name, value;
    if (!tb_str_starts(tb_str_trim(object), "{"))
        return found;
    while (tb_json_next_member(&object, &name, &value))
        if (tb_str_is(name, key))
            found = value; /* The last one counts, as it does for the parser. */
    return found;
}
