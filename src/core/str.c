#include "core/str.h"

#include <ctype.h>
#include <string.h>

bool tb_str_eq(tb_str_t a, tb_str_t b) {
    return a.len == b.len && (a.len == 0 || memcmp(a.ptr, b.ptr, a.len) == 0);
}

bool tb_str_is(tb_str_t str, const char *text) {
    return tb_str_eq(str, tb_str(text));
}

bool tb_str_is_one_of(tb_str_t str, const char *const *texts) {
    for (; *texts; texts++)
        if (tb_str_is(str, *texts))
            return true;
    return false;
}

size_t tb_str_index(tb_str_t name, const char *const *names, size_t count, size_t otherwise) {
    for (size_t i = 0; i < count; i++)
        if (tb_str_is(name, names[i]))
            return i;
    return otherwise;
}

bool tb_str_starts(tb_str_t str, const char *prefix) {
    const tb_str_t start = tb_str(prefix);
    return str.len >= start.len && tb_str_eq((tb_str_t){str.ptr, start.len}, start);
}

bool tb_str_eq_any_case(tb_str_t a, tb_str_t b) {
    return a.len == b.len && (a.len == 0 || strncasecmp(a.ptr, b.ptr, a.len) == 0);
}

bool tb_str_has(tb_str_t str, const char *part) {
    return str.len > 0 && memmem(str.ptr, str.len, part, strlen(part)) != NULL;
}

bool tb_str_take_end(tb_str_t *str, const char *suffix) {
    const size_t len = strlen(suffix);
    if (str->len < len || !tb_str_is(tb_str_skip(*str, str->len - len), suffix))
        return false;
    str->len -= len;
    return true;
}

tb_str_t tb_str_skip_bom(tb_str_t str) {
    return tb_str_starts(str, "\xef\xbb\xbf") ? tb_str_skip(str, 3) : str;
}

static bool is_space(char c) {
    return c == ' ' || (c >= '\t' && c <= '\r');
}

tb_str_t tb_str_trim(tb_str_t str) {
    while (str.len > 0 && is_space(str.ptr[0]))
        str = tb_str_skip(str, 1);
    while (str.len > 0 && is_space(str.ptr[str.len - 1]))
        str.len--;
    return str;
}

bool tb_str_is_word(tb_str_t str, const char *also) {
    if (!tb_str_is_visible(str))
        return false;
    for (size_t i = 0; i < str.len; i++)
        if (!isalnum((unsigned char)str.ptr[i]) && !strchr(also, str.ptr[i]))
            return false;
    return true;
}

bool tb_str_is_visible(tb_str_t str) {
    for (size_t i = 0; i < str.len; i++)
        if (str.ptr[i] < '!' || str.ptr[i] > '~')
            return false;
    return true;
}

bool tb_str_copy(char *out, size_t size, tb_str_t str) {
    const size_t len = str.len < size ? str.len : size - 1;
    if (len > 0)
        memcpy(out, str.ptr, len);
    out[len] = '\0';
    return len == str.len;
}

size_t tb_str_line_number(tb_str_t text, size_t offset) {
    size_t number = 1;
    for (size_t i = 0; i < offset; i++)
        number += text.ptr[i] == '\n';
    return number;
}

bool tb_str_next_line(tb_str_t *text, tb_str_t *line) {
    if (text->len == 0)
        return false;
    const char *newline = memchr(text->ptr, '\n', text->len);
    *line = (tb_str_t){text->ptr, newline ? (size_t)(newline - text->ptr) : text->len};
    *text = tb_str_skip(*text, line->len + (newline != NULL));
    return true;
}

bool tb_str_take_until(tb_str_t *text, char separator, tb_str_t *part) {
    const char *found = text->len ? memchr(text->ptr, separator, text->len) : NULL;
    if (!found)
        return false;
    *part = (tb_str_t){text->ptr, (size_t)(found - text->ptr)};
    *text = tb_str_skip(*text, part->len + 1);
    return true;
}
