/* A turn of an agent that speaks Tightbeam's own protocol. The Job translates its messages into the
 * provider's request, and the response into events. */
#pragma once

#include "job/llm_turn.h"
#include "job/refused_fields.h"

/* Claims the turn and runs it. Keeps nothing of `assignment`, which must have a message. */
void tb_own_turn_start(tb_llm_turns_t *turns, const tb_refused_fields_t *refused,
                       const tb_assignment_t *assignment);
