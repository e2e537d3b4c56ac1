/* Cuts a reply into messages that a platform takes. */
#pragma once

#include "core/pool.h"

#include <stdint.h>

/* No part of `text`, which is valid UTF-8, is blank or weighs more than `most`, which is at least
 * 500. Cuts fall between lines where they can, else between words, else between characters. A code
 * block that fits in one part is not cut; a longer one is closed at each cut and opened again. All
 * of the result lies in `pool`. */
tb_str_t *tb_split(tb_pool_t *pool, tb_str_t text, size_t most, size_t (*weigh)(uint32_t code),
                   size_t *count);
