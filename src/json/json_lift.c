#include "json/json_lift.h"

#include "core/buf.h"
#include "core/utf8.h"

#include <stdlib.h>
#include <string.h>

#define TEXT_MIN 512
#define STRING_MIN 64

/* The character that a backslash and `letter` stand for, else 0. */
static char unescape(char letter) {
    static const char meanings[] = {['"'] = '"',  ['\\'] = '\\', ['/'] = '/',  ['b'] = '\b',
                                    ['f'] = '\f', ['n'] = '\n',  ['r'] = '\r', ['t'] = '\t'};
    if ((unsigned char)letter >= sizeof meanings)
        return '\0';
    return meanings[(unsigned char)letter];
}

/* Takes a string, from after its first quote, and adds its value to `out`. Any escape but a short
 * one clears `is_decoded`. False for a string that is not valid, or that holds a NUL. */
static bool take_string(tb_str_t *text, tb_buf_t *out, bool *is_decoded) {
    *is_decoded = true;
    for (;;) {
        const size_t len = tb_utf8_unescaped_prefix(*text);
        tb_buf_add(out, (tb_str_t){text->ptr, len});
        *text = tb_str_skip(*text, len);
        if (text->len > 0 && text->ptr[0] == '"')
            break;
        if (text->len < 2 || text->ptr[0] != '\\' || tb_str_starts(*text, "\\u0000"))
            return false;
        const char meaning = unescape(text->ptr[1]);
        *is_decoded &= meaning != '\0';
        tb_buf_add(out, TB_BYTES_OF(meaning));
        *text = tb_str_skip(*text, 2);
    }
    *text = tb_str_skip(*text, 1);
    return true;
}

/* Moves the long strings to `lifted`, each ending in a NUL. In `outline` stands a NUL and the
 * string's offset, which no other string can look like, and which jansson refuses as a key. */
static bool lift(tb_str_t text, tb_buf_t *outline, tb_buf_t *lifted) {
    const char *copied = text.ptr;
    for (const char *quote; (quote = memchr(text.ptr, '"', text.len));) {
        text = tb_str_skip(text, (size_t)(quote + 1 - text.ptr));
        const size_t offset = lifted->len;
        bool is_decoded;
        if (!take_string(&text, lifted, &is_decoded))
            return false;
        if (!is_decoded || lifted->len - offset < STRING_MIN) {
            lifted->len = offset;
            continue;
        }
        tb_buf_add(lifted, TB_STR("\0"));
        tb_buf_add(outline, (tb_str_t){copied, (size_t)(quote - copied)});
        tb_buf_printf(outline, "\"\\u0000%zu\"", offset);
        copied = text.ptr;
    }
    if (lifted->len > 0)
        tb_buf_add(outline, (tb_str_t){copied, (size_t)(text.ptr + text.len - copied)});
    return lifted->len > 0;
}

/* NOLINTNEXTLINE(misc-no-recursion): no deeper than jansson's parser went. */
static bool put_back(json_t *value, const char *lifted) {
    const char *text = json_string_value(value);
    if (text && text[0] == '\0' && json_string_length(value) > 0)
        return json_string_set_nocheck(value, lifted + strtoull(text + 1, NULL, 10)) == 0;
    for (size_t i = 0; i < json_array_size(value); i++)
        if (!put_back(json_array_get(value, i), lifted))
            return false;
    for (void *at = json_object_iter(value); at; at = json_object_iter_next(value, at))
        if (!put_back(json_object_iter_value(at), lifted))
            return false;
    return true;
}

json_t *tb_json_load_lifted(tb_str_t text, size_t flags) {
    if (text.len < TEXT_MIN)
        return NULL;
    tb_buf_t outline = {0}, lifted = {0};
    tb_buf_reserve(&lifted, text.len);
    json_t *value =
        lift(text, &outline, &lifted) ? json_loadb(outline.data, outline.len, flags, NULL) : NULL;
    if (value && !put_back(value, lifted.data)) {
        json_decref(value);
        value = NULL;
    }
    tb_buf_free(&outline);
    tb_buf_free(&lifted);
    return value;
}
