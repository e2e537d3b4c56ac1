#include "core/buf.h"

#include <malloc.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define KEPT_WHEN_EMPTY (256 * TB_KIB)

/* A long history fills large buffers in each turn. By default glibc returns such memory to the
 * kernel when it is freed, and the page faults of the next turn then cost more than filling the
 * buffers does. */
static void keep_freed_memory(void) {
#ifdef M_TRIM_THRESHOLD
    static bool is_set;
    if (is_set)
        return;
    is_set = true;
    mallopt(M_MMAP_THRESHOLD, 4 * TB_MIB);
    mallopt(M_TRIM_THRESHOLD, 16 * TB_MIB);
#endif
}

/* Not inlined, so that adding to a buffer that has room takes a few instructions. */
__attribute__((noinline)) static void grow(tb_buf_t *buf, size_t size) {
    const size_t doubled = buf->capacity ? buf->capacity * 2 : 64;
    buf->capacity = doubled > buf->len + size ? doubled : buf->len + size;
    if (buf->capacity > KEPT_WHEN_EMPTY)
        keep_freed_memory();
    buf->data = tb_realloc(buf->data, buf->capacity);
}

char *tb_buf_reserve(tb_buf_t *buf, size_t size) {
    if (!buf->data || size > buf->capacity - buf->len)
        grow(buf, size);
    return buf->data + buf->len;
}

void tb_buf_add(tb_buf_t *buf, tb_str_t bytes) {
    if (bytes.len == 0)
        return;
    memcpy(tb_buf_reserve(buf, bytes.len), bytes.ptr, bytes.len);
    buf->len += bytes.len;
}

void tb_buf_printf(tb_buf_t *buf, const char *format, ...) {
    for (size_t room = 64;;) {
        va_list args;
        va_start(args, format);
        const int len = vsnprintf(tb_buf_reserve(buf, room), room, format, args);
        va_end(args);
        if (len < 0)
            return;
        if ((size_t)len < room) {
            buf->len += (size_t)len;
            return;
        }
        room = (size_t)len + 1;
    }
}

void tb_buf_consume(tb_buf_t *buf, size_t count) {
    buf->len -= count;
    if (buf->len > 0 && count > 0)
        memmove(buf->data, buf->data + count, buf->len);
    else if (buf->len == 0 && buf->capacity > KEPT_WHEN_EMPTY)
        tb_buf_free(buf);
}

tb_str_t tb_buf_str(const tb_buf_t *buf) {
    return (tb_str_t){buf->data, buf->len};
}

void tb_buf_free(tb_buf_t *buf) {
    free(buf->data);
    *buf = (tb_buf_t){0};
}

void tb_buf_wipe(tb_buf_t *buf) {
    if (buf->data)
        explicit_bzero(buf->data, buf->len);
    tb_buf_free(buf);
}
