/* Tool schemas, as providers take them. */
#pragma once

#include "core/buf.h"

/* Writes `schema`, a JSON object or nothing, with "type":"object" and none of oneOf, anyOf, allOf,
 * enum and not at its root. Those members go to `left_out`, and the properties of their branches
 * join the root's. A root's "properties" or "required" of the wrong type is dropped. A schema that
 * is already so is written as it is. */
void tb_schema_put(tb_buf_t *out, tb_str_t schema, tb_buf_t *left_out);
