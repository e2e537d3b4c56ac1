/* Formats a controller's status as tables for a person to read. */
#pragma once

#include "json/json.h"

/* Writes to stdout. Control characters are escaped, and a missing value is shown as "-". */
void tb_status_tables_print(const tb_json_t *status);
