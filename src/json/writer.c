#include "json/writer.h"

#include "core/crypto.h"
#include "core/decimal.h"
#include "core/scan.h"
#include "core/utf8.h"

#include <stdio.h>
#include <stdlib.h>

#define INDENT 2

static inline void put_byte(tb_buf_t *out, char byte) {
    if (out->len == out->capacity)
        tb_buf_reserve(out, 1);
    out->data[out->len++] = byte;
}

/* ---- Strings ---- */

static void put_unicode_escape(tb_buf_t *out, uint32_t unit) {
    tb_buf_puts(out, "\\u");
    for (int shift = 12; shift >= 0; shift -= 4)
        put_byte(out, "0123456789abcdef"[unit >> shift & 15]);
}

/* For a byte that cannot stand for itself: a sign, a control character, or bad UTF-8. */
static void put_escape(tb_buf_t *out, unsigned char byte) {
    static const char *const short_forms[] = {
        ['\t'] = "\\t", ['\n'] = "\\n", ['\r'] = "\\r", ['"'] = "\\\"", ['\\'] = "\\\\"};
    if (byte >= 0x80)
        tb_buf_puts(out, TB_REPLACEMENT);
    else if (byte < TB_COUNT(short_forms) && short_forms[byte])
        tb_buf_add(out, (tb_str_t){short_forms[byte], 2});
    else
        put_unicode_escape(out, byte);
}

static void put_escaped(tb_buf_t *out, tb_str_t text) {
    for (;;) {
        const size_t len = tb_utf8_unescaped_prefix(text);
        tb_buf_add(out, (tb_str_t){text.ptr, len});
        if (len == text.len)
            return;
        put_escape(out, (unsigned char)text.ptr[len]);
        text = tb_str_skip(text, len + 1);
    }
}

void tb_json_quote(tb_buf_t *out, tb_str_t text) {
    tb_buf_reserve(out, text.len + 2);
    put_byte(out, '"');
    put_escaped(out, text);
    put_byte(out, '"');
}

size_t tb_json_size(tb_str_t text) {
    size_t size = text.len;
    for (size_t at = 0; at < text.len;) {
        const unsigned char byte = (unsigned char)text.ptr[at++];
        size += byte == '\n' || byte == '"' || byte == '\\' ? 1 : byte < ' ' ? 5 : 0;
        if (byte < 0x80)
            at += tb_scan_unescaped(tb_str_skip(text, at));
    }
    return size;
}

/* ---- Commas and keys ---- */

/* No whole value ends in one of these three signs. */
static void put_comma(tb_buf_t *out) {
    if (out->len == 0)
        return;
    const char last = out->data[out->len - 1];
    if (last != '[' && last != '{' && last != ':')
        put_byte(out, ',');
}

void tb_json_add_key(tb_buf_t *out, tb_str_t key) {
    put_comma(out);
    tb_json_quote(out, key);
    put_byte(out, ':');
}

/* Keys are many and short, and hardly any needs an escape. So a key is copied while it is checked,
 * and is written again in the general way only if the check fails. */
static void put_key(tb_buf_t *out, const char *key) {
    const size_t len = strlen(key);
    char *room = tb_buf_reserve(out, len + 3);
    room[0] = '"';
    for (size_t i = 0; i < len; i++) {
        if ((signed char)key[i] < ' ' || key[i] == '"' || key[i] == '\\') {
            tb_json_quote(out, (tb_str_t){key, len});
            put_byte(out, ':');
            return;
        }
        room[i + 1] = key[i];
    }
    room[len + 1] = '"';
    room[len + 2] = ':';
    out->len += len + 3;
}

static void begin_value(tb_buf_t *out, const char *key) {
    put_comma(out);
    if (key)
        put_key(out, key);
}

/* ---- Objects and arrays ---- */

void tb_json_open_document(tb_buf_t *out) {
    put_byte(out, '{');
}

void tb_json_open_object(tb_buf_t *out, const char *key) {
    begin_value(out, key);
    put_byte(out, '{');
}

void tb_json_close_object(tb_buf_t *out) {
    put_byte(out, '}');
}

void tb_json_open_array(tb_buf_t *out, const char *key) {
    begin_value(out, key);
    put_byte(out, '[');
}

void tb_json_close_array(tb_buf_t *out) {
    put_byte(out, ']');
}

/* ---- Values ---- */

void tb_json_add_raw(tb_buf_t *out, const char *key, tb_str_t json) {
    begin_value(out, key);
    tb_buf_add(out, json);
}

void tb_json_add_member(tb_buf_t *out, const tb_json_t *member) {
    tb_json_add_raw(out, NULL, member->key_span);
    put_byte(out, ':');
    tb_buf_add(out, member->span);
}

void tb_json_add_string(tb_buf_t *out, const char *key, tb_str_t text) {
    begin_value(out, key);
    tb_json_quote(out, text);
}

void tb_json_add_optional(tb_buf_t *out, const char *key, tb_str_t text) {
    if (text.len > 0)
        tb_json_add_string(out, key, text);
}

void tb_json_add_base64(tb_buf_t *out, const char *key, tb_str_t prefix, tb_str_t bytes) {
    begin_value(out, key);
    put_byte(out, '"');
    put_escaped(out, prefix);
    tb_base64_encode(out, bytes);
    put_byte(out, '"');
}

static void put_digits(tb_buf_t *out, uint64_t number) {
    char digits[20];
    size_t start = sizeof digits;
    do
        digits[--start] = (char)('0' + number % 10);
    while ((number /= 10) > 0);
    tb_buf_add(out, (tb_str_t){digits + start, sizeof digits - start});
}

void tb_json_add_uint(tb_buf_t *out, const char *key, uint64_t number) {
    begin_value(out, key);
    put_digits(out, number);
}

void tb_json_add_int(tb_buf_t *out, const char *key, int64_t number) {
    begin_value(out, key);
    if (number < 0)
        put_byte(out, '-');
    put_digits(out, number < 0 ? -(uint64_t)number : (uint64_t)number);
}

void tb_json_add_double(tb_buf_t *out, const char *key, double number) {
    char text[32];
    snprintf(text, sizeof text, "%.15g", number);
    if (strtod(text, NULL) != number)
        snprintf(text, sizeof text, "%.17g", number);
    tb_json_add_raw(out, key, tb_str(text));
}

void tb_json_add_billionths(tb_buf_t *out, const char *key, uint64_t billionths) {
    tb_json_add_raw(out, key, tb_str(tb_decimal_of_billionths(billionths, 0).text));
}

void tb_json_add_bool(tb_buf_t *out, const char *key, bool value) {
    tb_json_add_raw(out, key, value ? TB_STR("true") : TB_STR("false"));
}

void tb_json_add_flag(tb_buf_t *out, const char *key, bool is_set) {
    if (is_set)
        tb_json_add_bool(out, key, true);
}

void tb_json_add_null(tb_buf_t *out, const char *key) {
    tb_json_add_raw(out, key, TB_STR("null"));
}

void tb_json_add_string_or_null(tb_buf_t *out, const char *key, tb_str_t text) {
    if (text.len > 0)
        tb_json_add_string(out, key, text);
    else
        tb_json_add_null(out, key);
}

/* ---- For people ---- */

/* `text` comes from the reader, so it is valid UTF-8. */
static void quote_in_ascii(tb_buf_t *out, tb_str_t text) {
    put_byte(out, '"');
    for (size_t len; text.len > 0; text = tb_str_skip(text, len)) {
        uint32_t code;
        len = tb_utf8_next(text, &code);
        if (code > UINT16_MAX) {
            put_unicode_escape(out, 0xd800 + ((code - 0x10000) >> 10));
            put_unicode_escape(out, 0xdc00 + (code & 0x3ff));
        } else if (code >= 0x7f) {
            put_unicode_escape(out, code);
        } else {
            put_escaped(out, (tb_str_t){text.ptr, 1});
        }
    }
    put_byte(out, '"');
}

/* NOLINTNEXTLINE(misc-no-recursion): no deeper than the reader's limit. */
static void print_value(tb_buf_t *out, const tb_json_t *value, int indent) {
    if (value->type == TB_JSON_STRING) {
        quote_in_ascii(out, value->string);
        return;
    }
    if (value->length == 0) {
        tb_buf_add(out, value->span);
        return;
    }
    const bool is_object = value->type == TB_JSON_OBJECT;
    put_byte(out, is_object ? '{' : '[');
    for (const tb_json_t *child = value->first; child; child = child->next) {
        put_comma(out);
        tb_buf_printf(out, "\n%*s", indent + INDENT, "");
        if (is_object) {
            quote_in_ascii(out, child->key);
            tb_buf_puts(out, ": ");
        }
        print_value(out, child, indent + INDENT);
    }
    tb_buf_printf(out, "\n%*s%c", indent, "", is_object ? '}' : ']');
}

void tb_json_print_indented(tb_buf_t *out, const tb_json_t *value) {
    print_value(out, value, 0);
    put_byte(out, '\n');
}
