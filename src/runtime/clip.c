#include "runtime/clip.h"

#include "core/utf8.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#define MARKER "\n[...truncated %" PRIu64 " characters...]\n"

static size_t count_chars(tb_str_t text) {
    size_t count = 0;
    for (size_t i = 0; i < text.len; i++)
        count += ((unsigned char)text.ptr[i] & 0xc0) != 0x80;
    return count;
}

/* The first `count` characters, or all if there are fewer. */
static tb_str_t first_chars(tb_str_t text, size_t count) {
    size_t len = 0;
    for (; len < text.len && (count > 0 || tb_utf8_is_continuation(text.ptr[len])); len++)
        count -= !tb_utf8_is_continuation(text.ptr[len]);
    return (tb_str_t){text.ptr, len};
}

static tb_str_t last_chars(tb_str_t text, size_t count) {
    size_t start = text.len;
    while (start > 0 && count > 0)
        count -= !tb_utf8_is_continuation(text.ptr[--start]);
    return tb_str_skip(text, start);
}

static void put(tb_clip_t *clip, tb_str_t text) {
    const size_t room = clip->total < clip->limit ? clip->limit - (size_t)clip->total : 0;
    const tb_str_t fitting = first_chars(text, room);
    clip->total += count_chars(text);
    tb_buf_add(&clip->head, fitting);
    tb_buf_add(&clip->tail, tb_str_skip(text, fitting.len));
    if (clip->tail.len > 2 * TB_CLIP_CHAR_MAX * clip->limit) {
        const tb_str_t kept = last_chars(tb_buf_str(&clip->tail), clip->limit);
        tb_buf_consume(&clip->tail, clip->tail.len - kept.len);
    }
}

static void put_as_utf8(tb_clip_t *clip, tb_str_t bytes) {
    tb_pool_t *pool = tb_pool_new();
    const tb_str_t text = tb_utf8_repair(pool, bytes);
    clip->has_bad_bytes |= text.len != bytes.len;
    put(clip, text);
    tb_pool_free(pool);
}

/* Returns the length of an incomplete UTF-8 character at the end of `bytes`, or 0. */
static size_t incomplete_char_len(tb_str_t bytes) {
    for (size_t count = 1; count <= 3 && count <= bytes.len; count++) {
        const unsigned char byte = (unsigned char)bytes.ptr[bytes.len - count];
        if (!tb_utf8_is_continuation((char)byte))
            return count < (byte >= 0xf0   ? 4U
                            : byte >= 0xe0 ? 3U
                            : byte >= 0xc0 ? 2U
                                           : 1U)
                       ? count
                       : 0;
    }
    return 0;
}

void tb_clip_add(tb_clip_t *clip, tb_str_t bytes) {
    tb_buf_t joined = {0};
    if (clip->partial_len > 0) {
        tb_buf_add(&joined, (tb_str_t){clip->partial, clip->partial_len});
        tb_buf_add(&joined, bytes);
        bytes = tb_buf_str(&joined);
    }
    clip->partial_len = incomplete_char_len(bytes);
    bytes.len -= clip->partial_len;
    if (clip->partial_len > 0)
        memcpy(clip->partial, bytes.ptr + bytes.len, clip->partial_len);
    put_as_utf8(clip, bytes);
    tb_buf_free(&joined);
}

void tb_clip_flush(tb_clip_t *clip) {
    put_as_utf8(clip, (tb_str_t){clip->partial, clip->partial_len});
    clip->partial_len = 0;
}

void tb_clip_skip(tb_clip_t *clip, uint64_t count) {
    clip->total += clip->partial_len + count;
    clip->partial_len = 0;
}

void tb_clip_join(tb_clip_t *clip, tb_clip_t *other) {
    tb_clip_flush(clip);
    tb_clip_flush(other);
    const uint64_t total = clip->total + other->total;
    put(clip, tb_buf_str(&other->head));
    put(clip, tb_buf_str(&other->tail));
    clip->total = total;
    tb_clip_free(other);
}

static size_t marker_len(uint64_t count) {
    return (size_t)snprintf(NULL, 0, MARKER, count);
}

/* The marker counts toward the limit, and its length depends on how much is left out. */
static void cut(tb_str_t kept, uint64_t total, size_t limit, tb_buf_t *out) {
    for (size_t reserved = marker_len(total - limit);; reserved++) {
        const size_t room = limit > reserved ? limit - reserved : 0;
        const size_t head_chars = room * 2 / 5;
        if (marker_len(total - room) <= reserved) {
            tb_buf_add(out, first_chars(kept, head_chars));
            tb_buf_printf(out, MARKER, total - room);
            tb_buf_add(out, last_chars(kept, room - head_chars));
            return;
        }
    }
}

tb_str_t tb_clip_finish(tb_clip_t *clip, tb_pool_t *pool) {
    tb_clip_flush(clip);
    tb_buf_add(&clip->head, tb_buf_str(&clip->tail));
    tb_buf_t shortened = {0};
    if (clip->total > clip->limit)
        cut(tb_buf_str(&clip->head), clip->total, clip->limit, &shortened);
    const tb_str_t text = tb_pool_copy(pool, tb_buf_str(shortened.len ? &shortened : &clip->head));
    tb_buf_free(&shortened);
    tb_clip_free(clip);
    return text;
}

void tb_clip_free(tb_clip_t *clip) {
    tb_buf_free(&clip->head);
    tb_buf_free(&clip->tail);
    *clip = (tb_clip_t){.limit = clip->limit};
}
