/* Finds what the "$ref" of a schema points to. */
#pragma once

#include "json/reader.h"

/* Starts with `pool` and `root` set. */
typedef struct {
    tb_pool_t *pool;
    const tb_json_t *root;
    size_t steps; /* The members and items that all searches so far have looked at. */
} tb_schema_refs_t;

/* `ref` is a JSON pointer into the root, such as "#/$defs/Point". Returns NULL for any other
 * reference, if no object or boolean is there, and once the searches have taken too many steps. */
const tb_json_t *tb_schema_ref_find(tb_schema_refs_t *refs, tb_str_t ref);
