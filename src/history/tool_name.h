/* Tool names as a provider is sent them. The Job puts such a name in its request, and the sidecar
 * looks for it in the provider's errors. */
#pragma once

#include "core/pool.h"

/* A legal name has 1 to `max` characters out of A-Z, a-z, 0-9, `_` and `-`. */
typedef struct {
    size_t max;
    bool starts_with_letter; /* The first character must be a letter or `_`. */
} tb_name_rules_t;

/* Returns `name` itself if it is legal, else a legal name in `pool` that is made from it. */
tb_str_t tb_tool_name_legalize(tb_pool_t *pool, tb_str_t name, tb_name_rules_t rules);
