#include "store/torn.h"

#include "json/json.h"

#include <stdio.h>

#define BLOCK 64

static unsigned char is_binary(unsigned char byte) {
    return (byte < ' ') & (byte != '\t') & (byte != '\r');
}

/* Every line that is loaded comes here, so it goes in blocks that the compiler can vectorise. */
static bool has_binary(tb_str_t text) {
    unsigned char found = 0;
    for (; text.len >= BLOCK; text = tb_str_skip(text, BLOCK))
        for (size_t i = 0; i < BLOCK; i++)
            found |= is_binary((unsigned char)text.ptr[i]);
    for (size_t i = 0; i < text.len; i++)
        found |= is_binary((unsigned char)text.ptr[i]);
    return found;
}

bool tb_torn_may_start(const tb_line_t *line) {
    const tb_str_t text = line->text;
    if (line->is_blank || line->is_last)
        return !line->is_blank && !tb_json_is_valid(text);
    const bool looks_whole = text.ptr[0] == '{' && text.ptr[text.len - 1] == '}';
    /* Junk may start with a line such as "7", which is JSON but no record. */
    return (!looks_whole || has_binary(text)) &&
           !(tb_str_starts(tb_str_trim(text), "{") && tb_json_is_valid(text));
}

/* Whether a line of format 1 could be the first of an append. Such an append starts only after the
 * one before it is synced. Only the kinds of record that never come first are ruled out. */
static bool may_begin_append(const tb_json_t *root) {
    const tb_str_t event = tb_json_get_string(root, "event");
    const bool follows = tb_str_is(event, "system") || tb_str_is(event, "tools") ||
                         (tb_str_is(event, "dropped") && !tb_json_get(root, "until")) ||
                         (tb_json_get(root, "role") && !tb_json_get(root, "stop_reason"));
    return tb_json_is(root, TB_JSON_OBJECT) && !(follows && tb_json_get(root, "prev"));
}

/* Whether `line` shows that the line with `bad_seq`, above it, was acknowledged. A repair numbers
 * the lines afresh and leaves their marks, but its own line then shows this for all above it. */
static bool shows_synced(tb_str_t line, uint64_t bad_seq) {
    tb_pool_t *pool = tb_pool_new();
    const tb_json_t *root = tb_json_read_stored(pool, line, 1, &(tb_err_t){0});
    const bool shows = tb_json_get(root, "synced") ? tb_json_get_count(root, "synced") >= bad_seq
                                                   : may_begin_append(root);
    tb_pool_free(pool);
    return shows;
}

bool tb_torn_read(tb_line_reader_t *reader, const tb_line_t *line, const tb_chain_t *chain,
                  tb_buf_t *torn, tb_err_t *err) {
    /* A line that had lost its newline is synced before the next append adds one. */
    const uint64_t bad_seq = chain->seq + 1 + (tb_torn_whole_line(line->text, chain).len > 0);
    /* A crash leaves a bad last line, or binary bytes. Several bad lines of plain text are more
     * likely an edit. */
    bool is_crash = line->is_last;
    tb_line_t next = *line;
    while (next.raw.len > 0 && torn->len <= tb_line_max() && !shows_synced(next.text, bad_seq)) {
        is_crash = is_crash || has_binary(next.text);
        tb_buf_add(torn, next.raw);
        if (!tb_line_reader_next(reader, &next, err))
            return false;
    }
    if (next.raw.len > 0 || !is_crash) {
        tb_buf_free(torn);
        tb_line_reader_unread(reader, line);
    }
    return true;
}

tb_str_t tb_torn_whole_line(tb_str_t torn, const tb_chain_t *chain) {
    char end[sizeof chain->hash + sizeof "\"prev\":\"\"}"];
    const size_t len = (size_t)snprintf(end, sizeof end, "\"prev\":\"%s\"}", chain->hash.hex);
    tb_str_t line = TB_STR("");
    tb_str_next_line(&torn, &line);
    const char *found = memmem(line.ptr, line.len, end, len);
    line.len = found ? (size_t)(found - line.ptr) + len : 0;
    return tb_json_is_valid(line) ? line : TB_STR("");
}
