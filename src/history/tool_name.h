/* A tool's name as a provider is sent it. The Job writes it, and the sidecar looks for it in the
 * provider's errors. */
#pragma once

#include "core/buf.h"

/* A legal name is 1 to `max` of A-Z, a-z, 0-9, `_` and `-`. */
typedef struct {
    size_t max;
    bool starts_with_letter; /* Or with `_`. */
} tb_name_rules_t;

/* Writes a quoted string: the name if it is legal, else one that is made from it. */
void tb_tool_name_put(tb_buf_t *out, tb_str_t name, tb_name_rules_t rules);
