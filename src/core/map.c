#include "core/map.h"

#include "core/log.h"

#include <search.h>
#include <string.h>

static int compare(const void *a, const void *b) {
    return strcmp(a, b);
}

/* POSIX guarantees that a node starts with the pointer to its item. */
static void *item_of(void *node) {
    return node ? *(void **)node : NULL;
}

void *tb_map_get(const tb_map_t *map, const char *name) {
    return item_of(tfind(name, &map->root, compare));
}

void *tb_map_any(const tb_map_t *map) {
    return item_of(map->root);
}

void tb_map_add(tb_map_t *map, void *item) {
    if (!tsearch(item, &map->root, compare))
        tb_die("out of memory; raise the process's memory limit");
}

void tb_map_remove(tb_map_t *map, const void *item) {
    tdelete(item, &map->root, compare);
}

void tb_map_clear(tb_map_t *map) {
    for (const void *item; (item = tb_map_any(map));)
        tb_map_remove(map, item);
}
