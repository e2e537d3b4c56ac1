/* A model's `extra` setting: JSON members that are added to each request to the provider. They are
 * checked when the configuration is loaded, and again by the Job, which does not trust the
 * controller. */
#pragma once

#include "core/err.h"
#include "core/pool.h"
#include "json/reader.h"

#define TB_EXTRA_MAX 8192 /* As JSON, without white space between tokens. */

/* Converts `text`, which may be empty, to a compact JSON object in `pool`. Fails, and names the
 * key, if a member could override something that the conversation or the credential directory
 * decides. */
bool tb_extra_check(tb_pool_t *pool, tb_str_t text, tb_str_t *extra, tb_err_t *err);

/* True if `text` starts with `key` as a whole word. Letter case, `_`, `-` and spaces are ignored,
 * so max_tokens, maxTokens and "Max tokens" all match. */
bool tb_extra_starts_with_key(tb_str_t text, tb_str_t key);
/* True if `a` and `b` are spellings of the same key. */
bool tb_extra_same_key(tb_str_t a, tb_str_t b);
/* The value of `key` in any spelling, or NULL. */
const tb_json_t *tb_extra_member(const tb_json_t *extra, const char *key);
