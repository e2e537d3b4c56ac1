/* Tool schemas, as providers take them. */
#pragma once

#include "core/buf.h"

/* Providers want "type":"object" at a schema's root, and none of oneOf, anyOf, allOf, enum and not
 * there. This adds `schema`, which is a JSON object or empty, to `out` in that form:
 * - A schema that has the form already is copied unchanged.
 * - The refused members are added to `left_out`, an open object, instead.
 * - The properties of their branches join the root's properties.
 * - A "properties" or "required" of the wrong type is dropped. */
void tb_schema_put(tb_buf_t *out, const char *key, tb_str_t schema, tb_buf_t *left_out);
