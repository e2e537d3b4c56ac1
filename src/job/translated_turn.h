/* A relayed turn whose model does not speak the agent's protocol. The request is read into an
 * assignment (protocol/translate.h), and runs as an own turn does. Its events are written in the
 * agent's protocol (protocol/answer.h), and those bytes then go the way of a relayed response. So
 * the controller holds back, logs and paces them as it would a provider's own. */
#pragma once

#include "job/llm_turn.h"
#include "job/refused_fields.h"

/* Whether a request to this endpoint has to be translated for `target`, and can be. */
bool tb_translated_turn_is_needed(const tb_target_t *target, tb_endpoint_t endpoint);
/* Takes over a turn that has read its credential, and whose pool is `pool`. Holds
 * `assignment_pool` while it needs the assignment. */
void tb_translated_turn_start(tb_llm_turn_t *turn, tb_pool_t *pool,
                              const tb_credential_t *credential, tb_refused_fields_t *refused,
                              tb_pool_t *assignment_pool, const tb_assignment_t *assignment);
