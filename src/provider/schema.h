/* A tool's schema and description, as a server takes them. The steps are:
 * 1. The root gets "type":"object". Providers refuse oneOf, anyOf, allOf, enum and not there, so
 *    these move into the tool's description, and their branches' properties join the root's.
 * 2. What does not fit into the tool's description moves into the schema's.
 * 3. Whatever is invalid is repaired (schema_repair.h).
 * 4. After a refusal, only the most common keywords stay (schema_simple.h). */
#pragma once

#include "history/message.h"
#include "provider/schema_repair.h"

typedef struct {
    tb_schema_rules_t schema;
    bool is_simple;         /* Whether to take step 4. */
    size_t description_max; /* In bytes. 0 for no limit. */
} tb_tool_rules_t;

/* The tool's schema is a JSON object, or empty. What has changed lies in `pool`. */
tb_tool_t tb_schema_adapt(tb_pool_t *pool, const tb_tool_t *tool, tb_tool_rules_t rules,
                          tb_property_names_t *names);
