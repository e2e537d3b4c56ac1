/* Collects a tool's output. Once the output passes a limit, only its start and end are kept,
 * with a marker between them that says how much was left out. */
#pragma once

#include "core/buf.h"
#include "core/pool.h"

#include <stdint.h>

#define TB_CLIP_CHAR_MAX ((size_t)4) /* The bytes of the longest character. */

/* Initialize with {.limit = CHARACTERS}. A character is a Unicode code point. A clip uses at most
 * about twelve bytes of memory for each character of the limit. */
typedef struct {
    size_t limit;
    tb_buf_t head, tail;
    uint64_t total;  /* The characters so far, with those dropped between `head` and `tail`. */
    char partial[4]; /* The first bytes of a UTF-8 character that is not complete yet. */
    size_t partial_len;
    bool has_bad_bytes;
} tb_clip_t;

/* The input may be split inside a character. Each invalid byte becomes U+FFFD. */
void tb_clip_add(tb_clip_t *clip, tb_str_t bytes);
/* Ends the input so far: an incomplete last character is treated as invalid bytes. */
void tb_clip_flush(tb_clip_t *clip);
/* Counts bytes that the caller skipped, each as one character. At least `limit` characters must be
 * added before the skipped bytes, and as many after them. */
void tb_clip_skip(tb_clip_t *clip, uint64_t count);
/* Appends `other`, which must have the same limit, and frees `other`. */
void tb_clip_join(tb_clip_t *clip, tb_clip_t *other);
/* Returns the text and frees the clip. The text is within the limit, unless the marker alone is
 * longer. */
tb_str_t tb_clip_finish(tb_clip_t *clip, tb_pool_t *pool);
void tb_clip_free(tb_clip_t *clip); /* Leaves the clip empty and usable. */
