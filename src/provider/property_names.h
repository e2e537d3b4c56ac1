/* Some servers refuse a whole request for one property name, such as `ids[]`, in one tool's schema.
 * Such a property is sent under an alias. The agent never sees an alias: the inputs of earlier
 * calls get the aliases on their way to the provider, and those of new calls get the names back.
 *
 * An alias ends in a hash of its name, so one table serves all tools of a request, at any depth. */
#pragma once

#include "core/map.h"
#include "core/pool.h"

typedef enum {
    TB_ANY_NAMES,
    TB_ANTHROPIC_NAMES, /* 1 to 64 of A-Z, a-z, 0-9, `_`, `-` and `.`. */
    TB_STRICTEST_NAMES, /* The same without `.`, and the first is a letter or `_`. */
} tb_name_form_t;

/* Starts with only `pool` set, which holds all results. */
typedef struct {
    tb_pool_t *pool;
    tb_map_t aliases, names; /* By name, and by alias. */
} tb_property_names_t;

/* Returns `name` itself if it has the form. Else returns its alias, and remembers the pair. */
tb_str_t tb_property_names_add(tb_property_names_t *table, tb_str_t name, tb_name_form_t form);
bool tb_property_names_any(const tb_property_names_t *table);
/* Each returns a call's input with its keys replaced. Text that is no JSON comes back as it is. */
tb_str_t tb_property_names_to_aliases(const tb_property_names_t *table, tb_str_t input);
tb_str_t tb_property_names_restore(const tb_property_names_t *table, tb_str_t input);
void tb_property_names_free(tb_property_names_t *table);
