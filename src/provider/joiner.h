/* Joins a character that a server has split between two deltas of one text: the halves of a UTF-16
 * surrogate pair, or the bytes of a UTF-8 sequence. The JSON reader sees one delta at a time, and
 * would put U+FFFD in place of each half. */
#pragma once

#include "core/buf.h"
#include "json/reader.h"

/* Starts as {0}. Holds the end of the last delta as it was spelled, if that began a character. */
typedef struct {
    char held[TB_JSON_UNICODE_ESCAPE_LEN];
    size_t held_len;
} tb_joiner_t;

/* Returns the whole characters that `delta` adds, as valid UTF-8. `delta` may be NULL or no string.
 * The result points into `delta` or `scratch`. Without `joins_bytes`, only surrogates are joined.
 */
tb_str_t tb_joiner_add(tb_joiner_t *joiner, const tb_json_t *delta, bool joins_bytes,
                       tb_buf_t *scratch);
/* Ends the text. Returns U+FFFD if a character was left unfinished, else "". */
tb_str_t tb_joiner_end(tb_joiner_t *joiner);
