/* A relayed turn (history/relay.h) in the Job. */
#pragma once

#include "job/llm_turn.h"

#define TB_REFUSED_FIELDS_MAX 16

/* The URLs and models at which a server has refused the field that we add to a request. The oldest
 * is forgotten first. Starts as {0}, and lasts as long as the Job. */
typedef struct {
    tb_hash_t targets[TB_REFUSED_FIELDS_MAX];
    size_t count; /* Of all that were ever added. */
} tb_refused_fields_t;

/* Claims the turn and runs it. `assignment` points into `assignment_pool`, which the turn holds for
 * as long as it may have to send the request again. */
void tb_relayed_turn_start(tb_llm_turns_t *turns, tb_refused_fields_t *refused,
                           tb_pool_t *assignment_pool, const tb_assignment_t *assignment);
