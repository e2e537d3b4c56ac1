/* The two forms of a piece (pieces.h): the text that the log stores, and the hash by which the
 * piece is found again. Both keep each string and number as it was spelled, so nothing is ever
 * rounded or repaired. Only the hash ignores the order of members.
 *
 * A cache mark is a small `cache_control` member of an item, of a block in the item's `content`, or
 * of a block in that block's `content`. Agents move these marks with every request. */
#pragma once

#include "core/crypto.h"
#include "json/reader.h"

#define TB_CACHE_MARK_KEY "cache_control"

bool tb_is_cache_mark(const tb_json_t *member);
/* Appends `value` with no white space between its tokens. */
void tb_piece_write(tb_buf_t *out, const tb_json_t *value, bool drops_marks);
tb_hash_t tb_piece_hash(const tb_json_t *value, bool drops_marks);
