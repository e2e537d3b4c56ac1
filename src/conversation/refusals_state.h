/* The members of tb_refusals_t, for refusals.c and for history_point.c, which saves each of them.
 */
#pragma once

#include "conversation/cutback_plan.h"
#include "conversation/refusals.h"

#include <limits.h>

/* With more models than this, the one that was used longest ago is forgotten. */
#define TB_REFUSING_MODELS_MAX (sizeof(tb_model_set_t) * CHAR_BIT)

/* What is needed to take back the refusals that a turn's options may have caused. */
typedef struct {
    bool is_saved;                /* Refusals have come with the present options. */
    tb_model_cutbacks_t before;   /* As they were before those. Its prompts are not held. */
    unsigned changes;             /* Times that refusals were taken back, since the last answer. */
    bool was_refused_without_any; /* Since the last answer. So options are not the only cause. */
} tb_options_doubt_t;

typedef struct {
    const tb_record_t *start; /* The `turn` record of its latest turn. */
    tb_model_cutbacks_t cutbacks;
    tb_options_doubt_t doubt;
} tb_refusing_model_t;

struct tb_refusals {
    tb_refusing_model_t *models;
    size_t count, capacity;

    /* The latest turn. */
    const tb_record_t *start;
    tb_refusing_model_t *model; /* NULL if its model has never refused a request. */
    tb_cutback_plan_t plan;
    bool has_plan, is_worth_retrying;
};
