#include "provider/joiner.h"

#include "core/utf8.h"

/* The length of the escape for the first half of a surrogate pair that ends `spelled`, or 0. */
static size_t open_surrogate_len(tb_str_t spelled) {
    if (spelled.len < TB_JSON_UNICODE_ESCAPE_LEN)
        return 0;
    const size_t start = spelled.len - TB_JSON_UNICODE_ESCAPE_LEN;
    const char *escape = spelled.ptr + start;
    size_t backslashes = 0;
    while (backslashes <= start && spelled.ptr[start - backslashes] == '\\')
        backslashes++;
    const bool is_open = backslashes % 2 == 1 && escape[1] == 'u' && strchr("dD", escape[2]) &&
                         strchr("89abAB", escape[3]);
    return is_open ? TB_JSON_UNICODE_ESCAPE_LEN : 0;
}

/* The length of the unfinished UTF-8 sequence that ends `spelled`, or 0. */
static size_t open_sequence_len(tb_str_t spelled) {
    for (size_t len = 1; len <= 3 && len <= spelled.len; len++) {
        const char byte = spelled.ptr[spelled.len - len];
        if (tb_utf8_is_continuation(byte))
            continue;
        const unsigned char first = (unsigned char)byte;
        const size_t needed = first >= 0xf0 ? 4 : first >= 0xe0 ? 3 : first >= 0xc0 ? 2 : 1;
        return len < needed ? len : 0;
    }
    return 0;
}

tb_str_t tb_joiner_add(tb_joiner_t *joiner, const tb_json_t *delta, bool joins_bytes,
                       tb_buf_t *scratch) {
    tb_str_t text = tb_json_string(delta);
    if (text.len == 0 || (joiner->held_len == 0 && !tb_str_take_end(&text, TB_REPLACEMENT)))
        return text;

    tb_buf_t quoted = {0};
    tb_buf_puts(&quoted, "\"");
    tb_buf_add(&quoted, (tb_str_t){joiner->held, joiner->held_len});
    tb_buf_add(&quoted, (tb_str_t){delta->span.ptr + 1, delta->span.len - 2});
    joiner->held_len = open_surrogate_len(tb_buf_str(&quoted));
    if (joiner->held_len == 0 && joins_bytes)
        joiner->held_len = open_sequence_len(tb_buf_str(&quoted));
    quoted.len -= joiner->held_len;
    memcpy(joiner->held, quoted.data + quoted.len, joiner->held_len);
    tb_buf_puts(&quoted, "\"");

    tb_pool_t *pool = tb_pool_new();
    scratch->len = 0;
    tb_buf_add(scratch, tb_json_string(tb_json_read(pool, tb_buf_str(&quoted), &(tb_err_t){0})));
    tb_pool_free(pool);
    tb_buf_free(&quoted);
    return tb_buf_str(scratch);
}

tb_str_t tb_joiner_end(tb_joiner_t *joiner) {
    const bool is_open = joiner->held_len > 0;
    joiner->held_len = 0;
    return is_open ? TB_STR(TB_REPLACEMENT) : TB_STR("");
}
