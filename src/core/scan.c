#include "core/scan.h"

#include <stdint.h>
#include <string.h>

/* Compared all at once. They are signed, so that what is not ASCII is negative. */
typedef signed char bytes_t __attribute__((vector_size(16)));

static bytes_t bytes_at(const char *place) {
    bytes_t bytes;
    memcpy(&bytes, place, sizeof bytes);
    return bytes;
}

static bool any(bytes_t results) {
    uint64_t halves[2];
    memcpy(halves, &results, sizeof halves);
    return (halves[0] | halves[1]) != 0;
}

size_t tb_scan_ascii(tb_str_t text) {
    size_t at = 0;
    while (text.len - at >= sizeof(bytes_t) && !any(bytes_at(text.ptr + at) < 0))
        at += sizeof(bytes_t);
    while (at < text.len && (signed char)text.ptr[at] >= 0)
        at++;
    return at;
}

size_t tb_scan_unescaped(tb_str_t text) {
    size_t at = 0;
    for (; text.len - at >= sizeof(bytes_t); at += sizeof(bytes_t)) {
        const bytes_t bytes = bytes_at(text.ptr + at);
        if (any((bytes < ' ') | (bytes == '"') | (bytes == '\\')))
            break;
    }
    while (at < text.len && (signed char)text.ptr[at] >= ' ' && text.ptr[at] != '"' &&
           text.ptr[at] != '\\')
        at++;
    return at;
}
