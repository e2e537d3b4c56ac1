/* A tool's output, of which only the head and the tail are kept once it passes a limit. */
#pragma once

#include "core/buf.h"
#include "core/pool.h"

#include <stdint.h>

/* Starts as {.limit = BYTES}. It holds about three times that at most. */
typedef struct {
    size_t limit;
    tb_buf_t head, tail;
    uint64_t skipped; /* Between the two. */
    char partial[4];  /* A character whose end has yet to come. */
    size_t partial_len;
    bool has_bad_bytes;
} tb_clip_t;

/* Bytes may be split anywhere. Each that is not UTF-8 becomes U+FFFD. */
void tb_clip_add(tb_clip_t *clip, tb_str_t bytes);
/* Says that no character goes on from here. */
void tb_clip_flush(tb_clip_t *clip);
/* Counts bytes that were not read. The limit's worth must come before them, and after. */
void tb_clip_skip(tb_clip_t *clip, uint64_t count);
/* Appends `other`, which has the same limit, and frees it. */
void tb_clip_join(tb_clip_t *clip, tb_clip_t *other);
/* The text, within the limit unless the marker alone passes it. Frees the clip. */
tb_str_t tb_clip_finish(tb_clip_t *clip, tb_pool_t *pool);
void tb_clip_free(tb_clip_t *clip); /* Leaves it empty and usable. */
