/* A controller's status, for a person to read. */
#pragma once

#include "json/json.h"

/* Writes to stdout, with control characters spelled out, and "-" for what `status` lacks. */
void tb_overview_print(const tb_json_t *status);
