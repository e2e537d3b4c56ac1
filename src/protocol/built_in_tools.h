/* Tools that an agent runs, but that a request only names by their type, since the vendor's own
 * models are trained on them. Any other model needs a description and a schema. */
#pragma once

#include "protocol/translate.h"

typedef struct {
    tb_protocol_t protocol;
    tb_call_kind_t kind;
    const char *type;        /* In Messages it is followed by a date. */
    const char *description; /* NULL if the tool cannot be described to another model. */
    const char *parameters;
} tb_built_in_tool_t;

/* NULL for any other type. */
const tb_built_in_tool_t *tb_built_in_tool(tb_protocol_t protocol, tb_str_t type);
