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

typedef struct tb_ledger tb_ledger_t;

tb_ledger_t *tb_ledger_open(const char *dir);
void tb_ledger_close(tb_ledger_t *ledger);
const tb_spent_t *tb_ledger_totals(const tb_ledger_t *ledger, size_t *count);
/* Takes a total, unless its day is no date, or the one that it has for that day is higher. */
void tb_ledger_put(tb_ledger_t *ledger, const tb_spent_t *spent);
void tb_ledger_flush(tb_ledger_t *ledger); /* Writes what has been put. */
