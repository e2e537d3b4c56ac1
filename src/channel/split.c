#include "channel/split.h"

#include "core/buf.h"
#include "core/utf8.h"

#include <stdlib.h>
#include <string.h>

#define FENCE_MIN 3
#define FENCE_MAX 40

typedef struct {
    tb_str_t line; /* The trimmed line that opened the code block. Empty outside a block. */
    tb_str_t mark; /* The backticks or tildes at the start of `line`. */
} fence_t;

typedef struct {
    tb_pool_t *pool;
    size_t length_max;
    size_t (*char_length)(uint32_t code);
    tb_str_t *parts;
    size_t count, capacity;
    tb_buf_t part;
    size_t length;
    bool has_text; /* The part holds more than a reopened fence. */
    fence_t fence;
} splitter_t;

/* Returns the size in bytes of the longest prefix whose length is at most `room`, and adds that
 * prefix's length to `length`. */
static size_t fitting_bytes(const splitter_t *s, tb_str_t text, size_t room, size_t *length) {
    size_t len = 0, sum = 0;
    for (uint32_t code; len < text.len;) {
        const size_t size = tb_utf8_next(tb_str_skip(text, len), &code);
        if (sum + s->char_length(code) > room)
            break;
        sum += s->char_length(code);
        len += size;
    }
    *length += sum;
    return len;
}

static bool fits(const splitter_t *s, tb_str_t text, size_t room) {
    return fitting_bytes(s, text, room, &(size_t){0}) == text.len;
}

/* A long line never counts as a fence, so that a reopened fence always leaves room for text. */
static fence_t fence_of(const splitter_t *s, tb_str_t line) {
    line = tb_str_trim(line);
    size_t len = 0;
    while (len < line.len && line.ptr[len] == line.ptr[0] && (*line.ptr == '`' || *line.ptr == '~'))
        len++;
    const bool is_fence = len >= FENCE_MIN && len <= FENCE_MAX &&
                          fits(s, line, s->length_max / 4) &&
                          !tb_str_has(tb_str_skip(line, len), "`");
    return is_fence ? (fence_t){line, {line.ptr, len}} : (fence_t){0};
}

static bool closes(const splitter_t *s, fence_t open, tb_str_t line) {
    const fence_t fence = fence_of(s, line);
    return open.mark.len > 0 && fence.mark.len >= open.mark.len &&
           fence.line.len == fence.mark.len && *fence.mark.ptr == *open.mark.ptr;
}

static tb_str_t next_line(tb_str_t text) {
    const char *end = memchr(text.ptr, '\n', text.len);
    return (tb_str_t){text.ptr, end ? (size_t)(end + 1 - text.ptr) : text.len};
}

static void add(splitter_t *s, tb_str_t text) {
    tb_buf_add(&s->part, text);
    fitting_bytes(s, text, SIZE_MAX, &s->length);
}

static void finish_part(splitter_t *s) {
    tb_str_t text = tb_buf_str(&s->part);
    tb_str_take_end(&text, "\n");
    s->part.len = text.len;
    const bool is_kept = s->has_text && !tb_utf8_blank(text);
    if (s->fence.line.len > 0)
        tb_buf_printf(&s->part, "\n%.*s", TB_FMT(s->fence.mark));
    if (is_kept) {
        s->parts = tb_grow(s->parts, s->count, &s->capacity, sizeof *s->parts);
        s->parts[s->count++] = tb_pool_copy(s->pool, tb_buf_str(&s->part));
    }
    s->part.len = s->length = 0;
    s->has_text = false;
    if (s->fence.line.len > 0) {
        add(s, s->fence.line);
        add(s, TB_STR("\n"));
    }
}

/* The length that is left for text in this part, if a fence of `closing` characters must follow. */
static size_t room(const splitter_t *s, size_t closing) {
    const size_t used = s->length + (closing ? closing + 1 : 0);
    return used < s->length_max ? s->length_max - used : 0;
}

static void add_line(splitter_t *s, tb_str_t line) {
    tb_str_t content = line;
    tb_str_take_end(&content, "\n");
    const size_t closing = s->fence.mark.len;
    if (room(s, closing) == 0 ||
        (!fits(s, content, room(s, closing)) && s->has_text && fits(s, content, s->length_max / 2)))
        finish_part(s);
    while (!fits(s, content, room(s, closing))) {
        size_t len = fitting_bytes(s, content, room(s, closing), &(size_t){0});
        const char *space = memrchr(content.ptr, ' ', len);
        if (space)
            len = (size_t)(space + 1 - content.ptr);
        /* A line of code, or a word of prose, is cut only if it does not fit in an empty part. */
        if (s->has_text && (closing || !space))
            len = 0;
        add(s, (tb_str_t){content.ptr, len});
        s->has_text = s->has_text || len > 0;
        finish_part(s);
        content = tb_str_skip(content, len);
        line = tb_str_skip(line, len);
    }
    add(s, line);
    s->has_text = true;
}

/* Returns the code block at the start of `text`, with both fences but without the last newline. */
static tb_str_t block_at(const splitter_t *s, tb_str_t text, fence_t fence) {
    size_t len = next_line(text).len;
    for (bool is_closed = false; len < text.len && !is_closed;) {
        const tb_str_t line = next_line(tb_str_skip(text, len));
        is_closed = closes(s, fence, line);
        len += line.len;
    }
    text.len = len;
    tb_str_take_end(&text, "\n");
    return text;
}

static void open_block(splitter_t *s, tb_str_t rest, fence_t fence) {
    const tb_str_t block = block_at(s, rest, fence), line = next_line(rest);
    /* If the block's first line of code does not fit here, the part would end with an empty
     * block. */
    tb_str_t start = {rest.ptr, line.len + next_line(tb_str_skip(rest, line.len)).len};
    tb_str_take_end(&start, "\n");
    if (!fits(s, start, room(s, fence.mark.len)) ||
        (!fits(s, block, room(s, 0)) &&
         (fits(s, block, s->length_max) || room(s, 0) < s->length_max / 2)))
        finish_part(s);
    s->fence = fence;
    if (fits(s, line, s->length_max / 3)) {
        add(s, line);
    } else {
        add(s, fence.line);
        add(s, TB_STR("\n"));
    }
}

/* Room has been kept for a fence as long as the one that opened the block. */
static void close_block(splitter_t *s, tb_str_t line) {
    const tb_str_t mark = s->fence.mark;
    s->fence = (fence_t){0};
    s->has_text = true;
    if (fits(s, line, room(s, 0))) {
        add(s, line);
        return;
    }
    add(s, mark);
    finish_part(s);
}

tb_str_t *tb_split(tb_pool_t *pool, tb_str_t text, size_t length_max,
                   size_t (*char_length)(uint32_t code), size_t *count) {
    splitter_t s = {.pool = pool, .length_max = length_max, .char_length = char_length};
    for (tb_str_t line; text.len > 0; text = tb_str_skip(text, line.len)) {
        line = next_line(text);
        if (closes(&s, s.fence, line))
            close_block(&s, line);
        else if (s.fence.line.len == 0 && fence_of(&s, line).line.len > 0 && line.len < text.len)
            open_block(&s, text, fence_of(&s, line));
        else
            add_line(&s, line);
    }
    finish_part(&s);
    tb_str_t *parts = TB_NEW(pool, tb_str_t, (*count = s.count) + 1);
    for (size_t i = 0; i < s.count; i++)
        parts[i] = s.parts[i];
    free(s.parts);
    tb_buf_free(&s.part);
    return parts;
}
