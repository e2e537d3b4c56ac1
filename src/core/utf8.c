#include "core/utf8.h"

#include "core/buf.h"
#include "core/scan.h"

#include <errno.h>
#include <string.h>

bool tb_utf8_is_continuation(char byte) {
    return ((unsigned char)byte & 0xc0) == 0x80;
}

size_t tb_utf8_next(tb_str_t text, uint32_t *code) {
    static const uint32_t smallest[] = {[2] = 0x80, [3] = 0x800, [4] = 0x10000};
    const unsigned char first = (unsigned char)text.ptr[0];
    *code = first;
    if (first < 0x80)
        return 1;
    const size_t len = first >= 0xf0 ? 4 : first >= 0xe0 ? 3 : 2;
    if (first < 0xc0 || first > 0xf4 || len > text.len)
        return 0;
    *code &= 0xffU >> (len + 1);
    for (size_t i = 1; i < len; i++) {
        if (!tb_utf8_is_continuation(text.ptr[i]))
            return 0;
        *code = *code << 6 | ((unsigned char)text.ptr[i] & 0x3f);
    }
    const bool surrogate = *code >= 0xd800 && *code <= 0xdfff;
    return *code < smallest[len] || *code > 0x10ffff || surrogate ? 0 : len;
}

/* The length of the valid UTF-8 at the start of `text`. `scan` decides which ASCII characters are
 * accepted. */
static size_t accepted_prefix(tb_str_t text, size_t (*scan)(tb_str_t)) {
    size_t at = 0;
    while (at < text.len) {
        uint32_t code;
        const tb_str_t rest = {text.ptr + at, text.len - at};
        const size_t len =
            (unsigned char)rest.ptr[0] < 0x80 ? scan(rest) : tb_utf8_next(rest, &code);
        if (len == 0)
            break;
        at += len;
    }
    return at;
}

static size_t valid_prefix(tb_str_t text) {
    return accepted_prefix(text, tb_scan_ascii);
}

size_t tb_utf8_unescaped_prefix(tb_str_t text) {
    return accepted_prefix(text, tb_scan_unescaped);
}

size_t tb_utf16_units(uint32_t code) {
    return code > UINT16_MAX ? 2 : 1;
}

bool tb_utf8_valid(tb_str_t text) {
    return valid_prefix(text) == text.len;
}

size_t tb_utf8_first_invalid_line(tb_str_t text) {
    const size_t valid = valid_prefix(text);
    return valid < text.len ? tb_str_line_number(text, valid) : 0;
}

bool tb_utf8_from_file(const char *name, char *bytes, size_t *len, tb_err_t *err) {
    const tb_str_t text = tb_str_skip_bom((tb_str_t){bytes, *len});
    memmove(bytes, text.ptr, text.len);
    memset(bytes + text.len, 0, *len - text.len); /* The bytes may be a secret's. */
    *len = text.len;
    for (size_t i = 0; i < *len; i++) {
        if (bytes[i] == '\r' && (i + 1 == *len || bytes[i + 1] != '\n'))
            bytes[i] = '\n';
        if (bytes[i] == '\0') {
            tb_err_set(
                err,
                "%s holds NUL bytes, as UTF-16 does (the first is on line %zu); save it as UTF-8",
                name, tb_str_line_number((tb_str_t){bytes, *len}, i));
            errno = EILSEQ;
            return false;
        }
    }
    return true;
}

tb_str_t tb_utf8_repair(tb_pool_t *pool, tb_str_t text) {
    if (tb_utf8_valid(text))
        return text;
    tb_buf_t repaired = {0};
    for (size_t good; (good = valid_prefix(text)) < text.len; text = tb_str_skip(text, good + 1)) {
        tb_buf_add(&repaired, (tb_str_t){text.ptr, good});
        tb_buf_puts(&repaired, TB_REPLACEMENT);
    }
    tb_buf_add(&repaired, text);
    text = tb_pool_copy(pool, tb_buf_str(&repaired));
    tb_buf_free(&repaired);
    return text;
}

tb_str_t tb_utf8_cut(tb_str_t text, size_t max) {
    if (text.len <= max)
        return text;
    while (max > 0 && tb_utf8_is_continuation(text.ptr[max]))
        max--;
    return (tb_str_t){text.ptr, max};
}

/* The characters that Python or JavaScript treats as white space. Providers' servers are written in
 * both languages. */
static bool is_space(uint32_t code) {
    return (code >= '\t' && code <= '\r') || (code >= 0x1c && code <= ' ') || code == 0x85 ||
           code == 0xa0 || code == 0x1680 || (code >= 0x2000 && code <= 0x200a) || code == 0x2028 ||
           code == 0x2029 || code == 0x202f || code == 0x205f || code == 0x3000 || code == 0xfeff;
}

bool tb_utf8_blank(tb_str_t text) {
    while (text.len > 0) {
        uint32_t code;
        const size_t len = tb_utf8_next(text, &code);
        if (len == 0 || !is_space(code))
            return false;
        text = tb_str_skip(text, len);
    }
    return true;
}

bool tb_utf8_is_control(uint32_t code) {
    return code < ' ' || (code >= 0x7f && code <= 0x9f);
}

size_t tb_utf8_escape(char *out, size_t size, tb_str_t text) {
    static const char digits[] = "0123456789abcdef";
    size_t used = 0;
    while (text.len > 0 && size - used >= 4) {
        uint32_t code;
        size_t len = tb_utf8_next(text, &code);
        if (len > 0 && !tb_utf8_is_control(code)) {
            memcpy(out + used, text.ptr, len);
            used += len;
        } else {
            const unsigned char byte = (unsigned char)text.ptr[0];
            memcpy(out + used, (char[]){'\\', 'x', digits[byte >> 4], digits[byte & 15]}, 4);
            used += 4;
            len = 1;
        }
        text = tb_str_skip(text, len);
    }
    return used;
}

static size_t put_character(char *out, uint32_t code) {
    static const uint32_t first_bits[] = {0, 0, 0xc0, 0xe0, 0xf0};
    const size_t len = code < 0x80 ? 1 : code < 0x800 ? 2 : code < 0x10000 ? 3 : 4;
    for (size_t i = len - 1; i > 0; i--, code >>= 6)
        out[i] = (char)(0x80 | (code & 0x3f));
    out[0] = (char)(first_bits[len] | code);
    return len;
}

static uint32_t utf16_unit_at(tb_str_t bytes, size_t at) {
    if (at + 2 > bytes.len)
        return 0xfffd;
    const uint32_t first = (unsigned char)bytes.ptr[at], second = (unsigned char)bytes.ptr[at + 1];
    return bytes.ptr[0] == '\xfe' ? first << 8 | second : second << 8 | first;
}

tb_str_t tb_utf8_from_utf16(tb_pool_t *pool, tb_str_t bytes) {
    char *text = tb_pool_alloc_raw(pool, bytes.len / 2 * 3);
    size_t len = 0;
    for (size_t at = 2; at < bytes.len; at += 2) {
        uint32_t code = utf16_unit_at(bytes, at);
        const uint32_t next = utf16_unit_at(bytes, at + 2);
        if ((code & 0xfc00) == 0xd800 && (next & 0xfc00) == 0xdc00) {
            code = 0x10000 + ((code & 0x3ff) << 10 | (next & 0x3ff));
            at += 2;
        } else if ((code & 0xf800) == 0xd800) {
            code = 0xfffd;
        }
        len += put_character(text + len, code);
    }
    return (tb_str_t){text, len};
}

void tb_utf8_add_escaped(tb_buf_t *out, tb_str_t text) {
    const size_t size = 4 * text.len;
    out->len += tb_utf8_escape(tb_buf_reserve(out, size), size, text);
}
