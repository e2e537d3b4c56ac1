/* Keeps a credential out of text that came from the service which knows it. */
#pragma once

#include "core/pool.h"

#define TB_REDACTED "[redacted]"

/* Returns valid UTF-8 of at most `max` bytes, with TB_REDACTED in place of `secret`, also where it
 * is escaped as in JSON or a URL, or where only its start is given. `secret` may be empty. */
tb_str_t tb_redact(tb_pool_t *pool, tb_str_t text, tb_str_t secret, size_t max);
/* Returns `text` with `stand_in` wherever `word` is, in any letter case and not inside a longer
 * word.
 */
tb_str_t tb_conceal(tb_pool_t *pool, tb_str_t text, tb_str_t word, const char *stand_in);
