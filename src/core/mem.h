/* src/core has the parts that any C program needs, and knows nothing about conversations or models.
 * This header is its base, and has the heap functions.
 *
 * Memory has three forms. A tb_str_t (str.h) borrows bytes. A tb_buf_t (buf.h) owns bytes and
 * grows. A tb_pool_t (pool.h) owns everything of one lifetime, such as a turn, and frees it all at
 * once. Callers limit each size before they allocate, so running out of memory ends the process,
 * and no allocation returns NULL.
 *
 * A function that can fail returns false or NULL and fills a tb_err_t (err.h). The code that
 * decides what happens next logs the error (log.h). Each process has one event loop (loop.h), and
 * all callbacks and timers run on it. */
#pragma once

#include <stddef.h>

#define TB_COUNT(array) (sizeof(array) / sizeof((array)[0]))
#define TB_OWNER(pointer, type, member) ((type *)((char *)(pointer)-offsetof(type, member)))
#define TB_PRINTF(format_at) __attribute__((format(printf, format_at, (format_at) + 1)))
#define TB_NOT_NULL __attribute__((returns_nonnull))
#define TB_TEXT_OF(macro) TB_QUOTED(macro) /* The value of `macro`, as a string literal. */
#define TB_QUOTED(text) #text
#define TB_KIB ((size_t)1024)
#define TB_MIB (1024 * TB_KIB)

TB_NOT_NULL void *tb_alloc(size_t size); /* Zeroed. Release with free(). */
TB_NOT_NULL void *tb_realloc(void *old, size_t size);
/* Grows an array of `count` items, if needed, so that one more fits. Returns the array. */
TB_NOT_NULL void *tb_grow(void *items, size_t count, size_t *capacity, size_t item_size);
/* Gives freed heap pages back to the kernel. Worth calling once a process has started, since
 * parsing the configuration and building a seccomp filter leave some behind. */
void tb_heap_trim(void);
