#include "core/pool.h"

#include <stdalign.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* Blocks start small, because each stored message has a pool of its own. */
#define FIRST_BLOCK ((size_t)256)
#define LARGEST_BLOCK (64 * TB_KIB)

typedef struct block {
    struct block *next;
    max_align_t data[];
} block_t;

struct tb_pool {
    size_t references;
    block_t *blocks;
    char *free_at;
    size_t free_len;
    size_t block_size;
    size_t size;
};

tb_pool_t *tb_pool_new(void) {
    tb_pool_t *pool = tb_realloc(NULL, sizeof *pool);
    *pool = (tb_pool_t){.references = 1, .block_size = FIRST_BLOCK};
    return pool;
}

tb_pool_t *tb_pool_hold(tb_pool_t *pool) {
    if (pool)
        pool->references++;
    return pool;
}

void tb_pool_free(tb_pool_t *pool) {
    if (!pool || --pool->references > 0)
        return;
    for (block_t *block = pool->blocks, *next; block; block = next) {
        next = block->next;
        free(block);
    }
    free(pool);
}

size_t tb_pool_size(const tb_pool_t *pool) {
    return pool->size;
}

static void *add_block(tb_pool_t *pool, size_t size) {
    block_t *block = tb_realloc(NULL, sizeof *block + size);
    block->next = pool->blocks;
    pool->blocks = block;
    pool->size += sizeof *block + size;
    return block->data;
}

static bool needs_own_block(const tb_pool_t *pool, size_t size) {
#ifdef TB_SANITIZE
    /* The sanitizer then sees the bounds of each allocation. */
    if (size > 0)
        return true;
#endif
    return size > pool->free_len && size > pool->block_size / 2;
}

void *tb_pool_alloc_raw(tb_pool_t *pool, size_t size) {
    if (needs_own_block(pool, size))
        return add_block(pool, size);
    size = (size + alignof(max_align_t) - 1) & ~(alignof(max_align_t) - 1);
    if (!pool->free_at || size > pool->free_len) {
        pool->free_at = add_block(pool, pool->block_size);
        pool->free_len = pool->block_size;
        if (pool->block_size < LARGEST_BLOCK)
            pool->block_size *= 2;
    }
    void *memory = pool->free_at;
    pool->free_at += size;
    pool->free_len -= size;
    return memory;
}

void *tb_pool_alloc(tb_pool_t *pool, size_t size) {
    return memset(tb_pool_alloc_raw(pool, size), 0, size);
}

/* The room in such a list is always a power of two. */
void *tb_pool_grow(tb_pool_t *pool, void *items, size_t count, size_t item_size) {
    if (count & (count - 1))
        return items;
    void *larger = tb_pool_alloc_raw(pool, (count ? 2 * count : 1) * item_size);
    return count ? memcpy(larger, items, count * item_size) : larger;
}

tb_str_t tb_pool_copy(tb_pool_t *pool, tb_str_t str) {
    if (str.len == 0)
        return TB_STR("");
    char *copy = tb_pool_alloc_raw(pool, str.len + 1);
    tb_str_copy(copy, str.len + 1, str);
    return (tb_str_t){copy, str.len};
}

tb_str_t tb_pool_printf(tb_pool_t *pool, const char *format, ...) {
    va_list args;
    va_start(args, format);
    const int len = vsnprintf(NULL, 0, format, args);
    va_end(args);
    if (len < 0)
        return TB_STR("");
    char *text = tb_pool_alloc_raw(pool, (size_t)len + 1);
    va_start(args, format);
    vsnprintf(text, (size_t)len + 1, format, args);
    va_end(args);
    return (tb_str_t){text, (size_t)len};
}
