/* Items by name, in the C library's balanced tree. Starts as {0}. An item's first member is its
 * name, as an array of char. The map owns no item. */
#pragma once

typedef struct {
    void *root;
} tb_map_t;

void *tb_map_get(const tb_map_t *map, const char *name); /* NULL if there is none. */
void *tb_map_any(const tb_map_t *map);                   /* NULL if it is empty. */
void tb_map_add(tb_map_t *map, void *item);
void tb_map_remove(tb_map_t *map, const void *item);
void tb_map_clear(tb_map_t *map);
