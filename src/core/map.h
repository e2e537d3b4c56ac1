/* A map from names to items, on the C library's balanced tree. Starts as {0}. The first member of
 * an item must be its name, as an array of char. The map does not own the items. */
#pragma once

#define TB_MAP_NODE_SIZE 48 /* About the memory that a map takes for each item. */

typedef struct {
    void *root;
} tb_map_t;

void *tb_map_get(const tb_map_t *map, const char *name); /* NULL if there is none. */
void *tb_map_any(const tb_map_t *map);                   /* NULL if the map is empty. */
void tb_map_add(tb_map_t *map, void *item);
void tb_map_remove(tb_map_t *map, const void *item);
void tb_map_clear(tb_map_t *map);
