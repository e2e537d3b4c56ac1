/* Formats a controller's status as tables for a person to read. */
#pragma once

#include "json/json.h"

/* Writes to stdout. Control characters are escaped, and a missing value is shown as "-". */
void tb_status_tables_print(const tb_json_t *status);

typedef struct {
    const char *heading;
    /* The key of the value in the row, and optionally a key inside that value. */
    const char *path[2];
} tb_column_t;

/* Prints the headings, `first` and the rows after it. `columns` ends with {0}. */
void tb_print_rows(const tb_column_t *columns, const tb_json_t *first);
