/* What each model has done since the server started, and what it has spent today. */
#pragma once

#include "history/message.h"
#include "store/budget_file.h"

#define TB_HISTOGRAM_BOUNDS 13

extern const tb_ms_t tb_histogram_bounds[TB_HISTOGRAM_BOUNDS];

typedef struct {
    uint64_t at_most[TB_HISTOGRAM_BOUNDS]; /* How many were within each bound. */
    uint64_t count;
    tb_ms_t sum;
} tb_histogram_t;

typedef struct {
    tb_spent_t spent; /* With estimates for the turns that had no answer. */
    uint64_t completed, cancelled, failed[TB_ERROR_KINDS];
    tb_usage_t usage; /* As providers reported it. */
    /* Both count from the turn's arrival. */
    tb_histogram_t first_delta, duration;
    uint64_t jobs_started, jobs_failed;
    tb_ms_t launch_delay, next_launch; /* Set when a Job fails. */
} tb_account_t;

void tb_histogram_add(tb_histogram_t *histogram, tb_ms_t time);
/* `time` is UTC, since 1970. */
uint64_t tb_account_today(const tb_account_t *account, tb_ms_t time);
void tb_account_spend(tb_account_t *account, tb_ms_t time, uint64_t tokens);
