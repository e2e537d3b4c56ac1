/* budgets.jsonl: the tokens that each model has spent today. With it, budgets survive a restart,
 * and a start need not read any conversation. Only the log worker opens it. An error is written to
 * the process log, and fails no turn. */
#pragma once

#include "conf/conf.h"

#define TB_MODEL_DAYS                                                                              \
    4 /* For how many days a model's totals are kept, in case the clock jumps.                     \
       */

/* A running total, so sending it twice does no harm. */
typedef struct {
    char model[TB_NAME_SIZE + 1];
    bool has_budget; /* The total is synced only if the model has a budget. */
    int64_t day;     /* In UTC, since 1970. */
    uint64_t tokens;
    /* For a store that replicas share. The server sends the first: what it has spent itself since
     * it started. The store sends the second: what all other servers have spent. */
    uint64_t own_tokens, others_tokens;
} tb_spent_t;

/* Takes the body of a SPENT message. False if its model or its day cannot be stored. */
bool tb_spent_decode(tb_str_t body, tb_spent_t *spent);
void tb_spent_put_line(tb_buf_t *out, const tb_spent_t *spent);
/* The totals of `lines`, the text of such a file, which `name` names. The caller frees them. */
tb_spent_t *tb_budget_file_parse(const char *name, tb_str_t lines, size_t *count);

#define TB_BUDGET_FILE_MAX (16 * TB_MIB)

typedef struct tb_budget_file tb_budget_file_t;

tb_budget_file_t *tb_budget_file_open(const char *dir);
void tb_budget_file_close(tb_budget_file_t *file);
const tb_spent_t *tb_budget_file_totals(const tb_budget_file_t *file, size_t *count);
/* Ignores a total whose day is no date, or that is lower than the known total for that day. */
void tb_budget_file_put(tb_budget_file_t *file, const tb_spent_t *spent);
/* Puts each total of `lines`, the text of another such file, which `name` names. */
void tb_budget_file_import(tb_budget_file_t *file, const char *name, tb_str_t lines);
/* Writes what has been put. Returns -1, or a descriptor that the caller must sync and close. It
 * then calls tb_budget_file_end_sync, before it writes again. */
int tb_budget_file_write(tb_budget_file_t *file);
void tb_budget_file_end_sync(tb_budget_file_t *file, bool has_succeeded);
void tb_budget_file_flush(tb_budget_file_t *file); /* All of that, on this thread. */
