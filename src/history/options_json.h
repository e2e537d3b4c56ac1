/* A turn's options as JSON. The log and the sidecar's socket use the same form. */
#pragma once

#include "history/options.h"
#include "json/json.h"

void tb_options_put(tb_buf_t *out, const char *key, const tb_options_t *options);
/* The same object in `pool`. Empty if no option is set, or `options` is NULL. */
tb_str_t tb_options_text(tb_pool_t *pool, const tb_options_t *options);
/* Reads such an object, which may be NULL, into `pool`. This checks names and JSON types; the
 * values are for tb_options_check. After a failure `err` starts with a member's name, and `options`
 * has the members that could be read. */
bool tb_options_get(tb_pool_t *pool, const tb_json_t *json, tb_options_t *options, tb_err_t *err);
