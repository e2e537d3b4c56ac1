/* Cuts a reply into messages that a platform takes. */
#pragma once

#include "core/pool.h"

#include <stdint.h>

/* Splits `text`, which must be valid UTF-8. No part is blank or longer than `length_max`, which
 * must be at least 500. A part's length is the sum of `char_length` over its characters. Cuts
 * fall between lines if possible, else between words, else between characters. A code block that
 * fits in one part is not cut; a longer block is closed at each cut and reopened in the next
 * part. The result is allocated from `pool`.
 *
 * A reply is resumed by the number of its next part, perhaps by a Job of another version. So the
 * same text must keep giving the same cuts. */
tb_str_t *tb_split(tb_pool_t *pool, tb_str_t text, size_t length_max,
                   size_t (*char_length)(uint32_t code), size_t *count);
