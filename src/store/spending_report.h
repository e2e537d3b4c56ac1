/* Adds up what was spent by client, model or day, for `tightbeam usage` and the console. */
#pragma once

#include "store/spending_table.h"

typedef enum {
    TB_SPENDING_BY_CLIENT,
    TB_SPENDING_BY_MODEL,
    TB_SPENDING_BY_DAY,
    TB_SPENDING_GROUPINGS
} tb_spending_grouping_t;

extern const char *const tb_spending_grouping_names[TB_SPENDING_GROUPINGS];

typedef struct {
    tb_spending_grouping_t by;
    int64_t since;      /* The first day that counts. */
    tb_str_t client;    /* Empty for all clients. */
    bool has_total_row; /* For a table that people read: the total is also the last row. */
} tb_spending_query_t;

/* Appends the object that `usage --json` prints. Old days are kept only as one sum. If `since`
 * falls among those, the sum is left out and the first day after them is returned; otherwise 0. */
int64_t tb_spending_report(const tb_spending_table_t *table, const tb_spending_query_t *query,
                           tb_buf_t *json);
