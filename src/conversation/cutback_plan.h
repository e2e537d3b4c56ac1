/* Works out what the cutbacks that are due (recovery.h) come to for one history: where a shorter
 * window starts, which messages are left out, and which cutbacks would change nothing. */
#pragma once

#include "conversation/recovery.h"
#include "conversation/view.h"
#include "conversation/window.h"

/* What one model's refusals have led to. */
typedef struct {
    tb_view_spec_t lasting;
    tb_recovery_t recovery;
    uint64_t working_until;  /* The `until` that goes with the recovery's working set. */
    size_t size_limit;       /* For the next window, after "too long". 0 if there is none. */
    uint64_t context_tokens; /* The size of the model's context, where its answers have shown it. */
} tb_model_cutbacks_t;

/* `room` is as the model's settings have it. */
tb_cutback_plan_t tb_cutback_plan(const tb_model_cutbacks_t *model, const tb_view_source_t *source,
                                  const tb_window_room_t *room);
/* The cutbacks that would change the request of a retry. */
tb_cutbacks_t tb_cutbacks_useful(const tb_model_cutbacks_t *model, const tb_view_source_t *source);
/* What is left out once `plan` is added to what lasts. Borrows its records from both arguments. */
tb_view_spec_t tb_cutback_spec(const tb_view_spec_t *lasting, const tb_view_source_t *source,
                               const tb_cutback_plan_t *plan);
