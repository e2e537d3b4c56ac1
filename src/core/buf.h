/* A byte buffer that owns its memory and grows. Starts as {0}. It has no size limit, so the code
 * that adds outside input must have one. */
#pragma once

#include "core/mem.h"
#include "core/str.h"

typedef struct {
    char *data;
    size_t len;
    size_t capacity;
} tb_buf_t;

/* Makes room for `size` more bytes and returns a pointer to that room. The caller adds the number
 * of bytes that it wrote to `len`. */
TB_NOT_NULL char *tb_buf_reserve(tb_buf_t *buf, size_t size);
void tb_buf_add(tb_buf_t *buf, tb_str_t bytes);
static inline void tb_buf_puts(tb_buf_t *buf, const char *text) {
    tb_buf_add(buf, tb_str(text));
}
TB_PRINTF(2) void tb_buf_printf(tb_buf_t *buf, const char *format, ...);
/* Removes the first `count` bytes. If a large buffer becomes empty, its memory is freed. */
void tb_buf_consume(tb_buf_t *buf, size_t count);
tb_str_t tb_buf_str(const tb_buf_t *buf); /* Valid until the buffer changes. */
void tb_buf_free(tb_buf_t *buf);          /* Leaves it empty and usable. */
/* Zeroes and frees a buffer with a secret. Old copies from when the buffer grew are not zeroed. */
void tb_buf_wipe(tb_buf_t *buf);
