/* What the turns of each model and each client have come to since the server started, for the
 * status and the metrics. */
#pragma once

#include "core/clock.h"
#include "history/record.h"
#include "history/relay.h"
#include "turn/status.h"

#define TB_HISTOGRAM_BOUNDS 13

extern const tb_ms_t tb_histogram_bounds[TB_HISTOGRAM_BOUNDS];

typedef struct {
    uint64_t at_most[TB_HISTOGRAM_BOUNDS]; /* How many times were within each bound. */
    uint64_t count;
    tb_ms_t sum;
} tb_histogram_t;

typedef struct {
    uint64_t completed, cancelled, failed, failed_by_kind[TB_ERROR_KINDS];
    uint64_t fallbacks;                   /* Turns that went on to another model. */
    tb_usage_t usage;                     /* As providers reported it. */
    tb_histogram_t first_delta, duration; /* Both count from the turn's arrival. */
    tb_job_profile_t last_answer; /* Only its provider and model: who gave it. Else empty. */
} tb_model_totals_t;

typedef struct {
    uint64_t completed, cancelled, failed;
    uint64_t refused[TB_STATUS_COUNT];
} tb_client_totals_t;

typedef struct tb_totals tb_totals_t;

tb_totals_t *tb_totals_new(void);
void tb_totals_free(tb_totals_t *totals);
void tb_totals_count_first_delta(tb_totals_t *totals, const char *model_name, tb_ms_t elapsed);
void tb_totals_count_ending(tb_totals_t *totals, const char *model_name, const tb_record_t *ending,
                            tb_ms_t elapsed);
void tb_totals_count_fallback(tb_totals_t *totals, const tb_record_t *fallback);
tb_model_totals_t tb_totals_of_model(const tb_totals_t *totals, const char *model_name);

void tb_totals_count_client_ending(tb_totals_t *totals, tb_str_t name, const tb_record_t *ending);
void tb_totals_count_client_refusal(tb_totals_t *totals, tb_str_t client, tb_status_t status);
tb_client_totals_t tb_totals_of_client(const tb_totals_t *totals, const char *client);
