/* A memory pool (an arena) for one lifetime, such as a turn. The pool is reference-counted, and all
 * of its memory is freed with the last reference. */
#pragma once

#include "core/mem.h"
#include "core/str.h"

typedef struct tb_pool tb_pool_t;

TB_NOT_NULL tb_pool_t *tb_pool_new(void);
tb_pool_t *tb_pool_hold(tb_pool_t *pool); /* Adds a reference, and returns `pool`. Accepts NULL. */
void tb_pool_free(tb_pool_t *pool);       /* Drops a reference. Accepts NULL. */
size_t tb_pool_size(const tb_pool_t *pool); /* The memory that it has taken. */

TB_NOT_NULL void *tb_pool_alloc_raw(tb_pool_t *pool, size_t size); /* Not zeroed. */
TB_NOT_NULL void *tb_pool_alloc(tb_pool_t *pool, size_t size);
#define TB_NEW(pool, type, count) ((type *)tb_pool_alloc(pool, sizeof(type) * (count)))
/* Makes room for one more item in a list of `count`, and returns the list. The list must have been
 * built by this function alone, starting from NULL. */
TB_NOT_NULL void *tb_pool_grow(tb_pool_t *pool, void *items, size_t count, size_t item_size);
/* Both results are followed by a NUL, so `ptr` serves as a C string. */
tb_str_t tb_pool_copy(tb_pool_t *pool, tb_str_t str);
TB_PRINTF(2) tb_str_t tb_pool_printf(tb_pool_t *pool, const char *format, ...);
