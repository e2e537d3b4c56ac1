/* The file of what each model has spent today, so that budgets outlast a restart and a start reads
 * no conversation. Only the log worker opens it. Trouble with it goes to the process log, and fails
 * no turn. */
#pragma once

#include "conf/conf.h"

/* A running total, so one that is sent twice does no harm. */
typedef struct {
    char model[TB_NAME_SIZE + 1];
    bool has_budget; /* Only then is it worth a sync. */
    int64_t day;     /* In UTC, since 1970. */
    uint64_t tokens;
} tb_spent_t;

typedef struct tb_budget_file tb_budget_file_t;

tb_budget_file_t *tb_budget_file_open(const char *dir);
void tb_budget_file_close(tb_budget_file_t *ledger);
const tb_spent_t *tb_budget_file_totals(const tb_budget_file_t *ledger, size_t *count);
/* Takes a total, unless its day is no date, or the one that it has for that day is higher. */
void tb_budget_file_put(tb_budget_file_t *ledger, const tb_spent_t *spent);
void tb_budget_file_flush(tb_budget_file_t *ledger); /* Writes what has been put. */
