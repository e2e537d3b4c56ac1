#include "http/head.h"

#include <strings.h>

tb_str_t tb_http_head_target(const tb_http_head_t *head) {
    tb_str_t lines = tb_buf_str(&head->lines), target = TB_STR("");
    tb_str_next_line(&lines, &target);
    return target;
}

tb_str_t tb_http_head_headers(const tb_http_head_t *head) {
    tb_str_t lines = tb_buf_str(&head->lines), target;
    tb_str_next_line(&lines, &target);
    return lines;
}

bool tb_http_head_next(tb_str_t *headers, tb_header_t *header) {
    if (!tb_str_next_line(headers, &header->name) || !tb_str_next_line(headers, &header->value))
        return false;
    header->value = tb_str_trim(header->value);
    return true;
}

static bool next_named(tb_str_t *headers, const char *name, tb_str_t *value) {
    for (tb_header_t header; tb_http_head_next(headers, &header);) {
        if (tb_str_is(header.name, name)) {
            *value = header.value;
            return true;
        }
    }
    return false;
}

tb_str_t tb_http_head_get(const tb_http_head_t *head, const char *name) {
    tb_str_t headers = tb_http_head_headers(head), value = {0};
    next_named(&headers, name, &value);
    return value;
}

bool tb_http_head_has_other(const tb_http_head_t *head, const char *name, const char *value) {
    for (tb_str_t headers = tb_http_head_headers(head), found; next_named(&headers, name, &found);)
        if (!tb_str_eq_any_case(found, tb_str(value)))
            return true;
    return false;
}

bool tb_http_head_mentions(const tb_http_head_t *head, const char *name, const char *word) {
    const size_t len = strlen(word);
    for (tb_str_t headers = tb_http_head_headers(head), found; next_named(&headers, name, &found);)
        for (size_t at = 0; at + len <= found.len; at++)
            if (strncasecmp(found.ptr + at, word, len) == 0)
                return true;
    return false;
}

bool tb_header_is_well_formed(tb_header_t header) {
    for (size_t i = 0; i < header.value.len; i++) {
        const unsigned char byte = (unsigned char)header.value.ptr[i];
        if ((byte < ' ' && byte != '\t') || byte == 0x7f)
            return false;
    }
    return header.name.len > 0 && tb_str_is_word(header.name, "!#$%&'*+-.^_`|~");
}
