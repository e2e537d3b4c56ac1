/* A relayed turn (history/relay.h) in the Job. */
#pragma once

#include "job/llm_turn.h"
#include "job/refused_fields.h"

/* Claims the turn and runs it. `assignment` points into `assignment_pool`, which the turn holds for
 * as long as it may have to send the request again. */
void tb_relayed_turn_start(tb_llm_turns_t *turns, tb_refused_fields_t *refused,
                           tb_pool_t *assignment_pool, const tb_assignment_t *assignment);
