#include "runtime/clip.h"

#include "core/utf8.h"

#include <inttypes.h>
#include <stdio.h>
#include <string.h>

#define MARKER "\n[...truncated %" PRIu64 " characters...]\n"

static void drop_tail(tb_clip_t *clip, uint64_t more) {
    clip->skipped += clip->tail.len + more;
    clip->tail.len = 0;
}

static void put(tb_clip_t *clip, tb_str_t text) {
    const size_t room = clip->limit - clip->head.len;
    const size_t fitting = text.len < room ? text.len : room;
    tb_buf_add(&clip->head, (tb_str_t){text.ptr, fitting});
    text = tb_str_skip(text, fitting);
    if (text.len > clip->limit) {
        drop_tail(clip, text.len - clip->limit);
        text = tb_str_skip(text, text.len - clip->limit);
    }
    tb_buf_add(&clip->tail, text);
    if (clip->tail.len > 2 * clip->limit) {
        clip->skipped += clip->tail.len - clip->limit;
        tb_buf_consume(&clip->tail, clip->tail.len - clip->limit);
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
    drop_tail(clip, clip->partial_len + count);
    clip->partial_len = 0;
}

void tb_clip_join(tb_clip_t *clip, tb_clip_t *other) {
    tb_clip_flush(clip);
    tb_clip_flush(other);
    put(clip, tb_buf_str(&other->head));
    if (other->skipped > 0)
        drop_tail(clip, other->skipped);
    put(clip, tb_buf_str(&other->tail));
    tb_clip_free(other);
}

static size_t marker_len(uint64_t count) {
    return (size_t)snprintf(NULL, 0, MARKER, count);
}

/* The marker counts toward the limit, and its length depends on how much is left out. */
static void cut(tb_str_t kept, uint64_t total, size_t limit, tb_buf_t *out) {
    for (size_t reserved = marker_len(total - limit);; reserved++) {
        const size_t room = limit > reserved ? limit - reserved : 0;
        const tb_str_t head = tb_utf8_cut(kept, room * 2 / 5);
        tb_str_t tail = tb_str_skip(kept, kept.len - (room - room * 2 / 5));
        while (tail.len > 0 && tb_utf8_is_continuation(tail.ptr[0]))
            tail = tb_str_skip(tail, 1);
        const uint64_t left_out = total - head.len - tail.len;
        if (marker_len(left_out) <= reserved) {
            tb_buf_add(out, head);
            tb_buf_printf(out, MARKER, left_out);
            tb_buf_add(out, tail);
            return;
        }
    }
}

tb_str_t tb_clip_finish(tb_clip_t *clip, tb_pool_t *pool) {
    tb_clip_flush(clip);
    tb_buf_add(&clip->head, tb_buf_str(&clip->tail));
    const uint64_t total = clip->head.len + clip->skipped;
    tb_buf_t shortened = {0};
    if (total > clip->limit)
        cut(tb_buf_str(&clip->head), total, clip->limit, &shortened);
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
