/* Heap memory. Every size is bounded before it is asked for, so running out ends the process. */
#pragma once

#include <stddef.h>

#define TB_COUNT(array) (sizeof(array) / sizeof((array)[0]))
#define TB_OWNER(pointer, type, member) ((type *)((char *)(pointer)-offsetof(type, member)))
#define TB_PRINTF(format_at) __attribute__((format(printf, format_at, (format_at) + 1)))
#define TB_NOT_NULL __attribute__((returns_nonnull))
#define TB_TEXT_OF(macro) TB_QUOTED(macro) /* A number that a macro stands for, as a literal. */
#define TB_QUOTED(text) #text
#define TB_KIB ((size_t)1024)
#define TB_MIB (1024 * TB_KIB)

TB_NOT_NULL void *tb_alloc(size_t size); /* Zeroed. Release with free(). */
TB_NOT_NULL void *tb_realloc(void *old, size_t size);
/* Returns `items` with room for one more after the first `count`, updating `capacity`. */
TB_NOT_NULL void *tb_grow(void *items, size_t count, size_t *capacity, size_t item_size);
