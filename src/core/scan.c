#include "core/scan.h"

#include <stdint.h>
#include <string.h>

/* A SIMD vector. The bytes are signed, so those that are not ASCII are negative. */
typedef signed char vector_t __attribute__((vector_size(16)));

static vector_t load_vector(const char *place) {
    vector_t bytes;
    memcpy(&bytes, place, sizeof bytes);
    return bytes;
}

static bool any_true(vector_t results) {
    uint64_t halves[2];
    memcpy(halves, &results, sizeof halves);
    return (halves[0] | halves[1]) != 0;
}

size_t tb_scan_ascii(tb_str_t text) {
    size_t at = 0;
    while (text.len - at >= sizeof(vector_t) && !any_true(load_vector(text.ptr + at) < 0))
        at += sizeof(vector_t);
    while (at < text.len && (signed char)text.ptr[at] >= 0)
        at++;
    return at;
}

size_t tb_scan_unescaped(tb_str_t text) {
    size_t at = 0;
    for (; text.len - at >= sizeof(vector_t); at += sizeof(vector_t)) {
        const vector_t bytes = load_vector(text.ptr + at);
        if (any_true((bytes < ' ') | (bytes == '"') | (bytes == '\\')))
            break;
    }
    while (at < text.len && (signed char)text.ptr[at] >= ' ' && text.ptr[at] != '"' &&
           text.ptr[at] != '\\')
        at++;
    return at;
}

size_t tb_scan_until_pair(tb_str_t text, signed char first, signed char second) {
    size_t at = 0;
    for (; text.len - at > sizeof(vector_t); at += sizeof(vector_t))
        if (any_true((load_vector(text.ptr + at) == first) &
                     (load_vector(text.ptr + at + 1) == second)))
            break;
    for (; at + 1 < text.len; at++)
        if (text.ptr[at] == first && text.ptr[at + 1] == second)
            return at;
    return text.len;
}
