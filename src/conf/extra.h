/* A model's `extra`: further members for the provider's request. The configuration and the Job both
 * check it here, the Job because it does not trust the controller. */
#pragma once

#include "core/err.h"
#include "core/pool.h"

#define TB_EXTRA_MAX 8192 /* As JSON, without white space between tokens. */

/* Gives `text`, which may be empty, as a compact JSON object in `pool`. Fails, naming the key, if
 * it could replace what the conversation or the credential directory decides. */
bool tb_extra_check(tb_pool_t *pool, tb_str_t text, tb_str_t *extra, tb_err_t *err);

/* Whether `text` starts with `key` as a whole word, in any letter case and with any `_`, `-` or
 * space inside: so max_tokens, maxTokens and "Max tokens" are alike. */
bool tb_extra_starts_with_key(tb_str_t text, tb_str_t key);
/* Whether the two are spellings of one key. */
bool tb_extra_same_key(tb_str_t a, tb_str_t b);
/* The value of `key` in any spelling, or empty. */
tb_str_t tb_extra_member(tb_str_t extra, const char *key);
