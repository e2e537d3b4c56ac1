/* Makes a tool's schema valid by JSON Schema 2020-12, since one invalid schema makes a provider
 * refuse the whole request. Only what is wrong changes, so a good schema stays the same byte for
 * byte:
 * - Older forms get today's: "required":true on a property, "exclusiveMinimum":true, a list of
 *   "items", and the type names of programming languages.
 * - A null or empty value goes, and so does a repeated key or name.
 * - Any other keyword with a value that it cannot have moves into the "description" beside it,
 * where the model still reads it. So does a "$ref" that leads nowhere.
 * - Unknown keywords stay. */
#pragma once

#include "provider/property_names.h"

/* What a server wants beyond a valid schema. */
typedef struct {
    /* The checks of OpenAI: "properties" at the root, "items" for each array, and only the most
     * common syntax in a pattern. */
    bool has_openai_checks;
    tb_name_form_t property_names;
} tb_schema_rules_t;

/* Introduces the keywords that a description holds in place of the schema. */
#define TB_SCHEMA_NOTE "Must also match this schema: "

/* `schema` is a JSON object. The result lies in `pool`, or is `schema` itself. */
tb_str_t tb_schema_repair(tb_pool_t *pool, tb_str_t schema, tb_schema_rules_t rules,
                          tb_property_names_t *names);
/* JSON Schema's name for a type such as "int" or "String". NULL if it has none. */
const char *tb_schema_type_name(tb_str_t name);
