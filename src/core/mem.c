#include "core/mem.h"

#include "core/log.h"

#include <malloc.h>
#include <stdlib.h>

static void *checked(void *memory, size_t size) {
    if (!memory)
        tb_die("out of memory (%zu bytes wanted); raise the process's memory limit", size);
    return memory;
}

void *tb_alloc(size_t size) {
    return checked(calloc(1, size ? size : 1), size);
}

void *tb_realloc(void *old, size_t size) {
    return checked(realloc(old, size ? size : 1), size);
}

void *tb_grow(void *items, size_t count, size_t *capacity, size_t item_size) {
    if (count < *capacity)
        return items;
    *capacity = *capacity ? *capacity * 2 : 4;
    return tb_realloc(items, *capacity * item_size);
}

void tb_heap_trim(void) {
#ifdef __GLIBC__ /* musl gives such pages back by itself. */
    malloc_trim(0);
#endif
}
