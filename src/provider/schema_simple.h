/* The simplest form of a tool's schema, for a server that has refused a request
 * (TB_SIMPLE_SCHEMAS).
 *
 * Each schema in the result has one "type", and may have a "description". An object has
 * "properties" and may have "required", an array has "items", and a string may have "enum". What a
 * "$ref" points to is copied into its place. Of a choice ("anyOf", "oneOf", or a list of types) the
 * first that is not null stays, and a value with no type becomes a string. The description tells
 * the model of the other keywords. */
#pragma once

#include "provider/property_names.h"

#define TB_SIMPLE_DESCRIPTION_MAX 1024 /* In bytes. */

/* `schema` comes from tb_schema_repair. The result lies in `pool`. */
tb_str_t tb_schema_simplify(tb_pool_t *pool, tb_str_t schema, tb_property_names_t *names);
