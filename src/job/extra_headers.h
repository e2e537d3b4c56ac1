/* The file `headers` of a model's credential directory: further header lines for each request, as
 * "Name: value". They are as secret as the key, so an error gives only the number of a line. */
#pragma once

#include "core/err.h"
#include "core/pool.h"
#include "core/redact.h"
#include "history/relay.h"

#define TB_EXTRA_HEADERS_SIZE_MAX (16 * TB_KIB) /* The file. */
#define TB_EXTRA_HEADERS_MAX 32

/* `key_prefix` starts the line that carries the key, or is NULL if none is sent. The result is in
 * `pool`, and points into `text`. */
bool tb_extra_headers_parse(tb_pool_t *pool, const char *path, tb_str_t text,
                            const char *key_prefix, tb_headers_t *headers, tb_err_t *err);
/* The key, and whatever a provider might quote of the headers' values. Nothing is copied. */
tb_secrets_t tb_extra_headers_secrets(tb_pool_t *pool, tb_headers_t headers, tb_str_t key);
/* Writes the lines for `headers` and `others`, which may be NULL, to `lines`. Where a name is in
 * both, the first decides, except that lists of beta features are joined. The caller wipes the
 * lines, which are all in `pool`. */
void tb_extra_headers_merge(tb_pool_t *pool, tb_headers_t headers, const char *const *others,
                            const char **lines);
