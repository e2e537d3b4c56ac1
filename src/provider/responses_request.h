/* Requests to OpenAI's Responses API. The provider stores nothing, so each has the whole history.
 *
 * An answer's provider state has "items", the answer's items in their order (responses_state.h).
 * With them the answer is sent back as it came, with its encrypted reasoning. */
#pragma once

#include "provider/provider.h"

/* Whether a turn goes through Responses, and not through Chat Completions. */
bool tb_responses_is_chosen(const tb_translation_t *tr);
void tb_responses_request(tb_translation_t *tr, const tb_assignment_t *assignment, tb_post_t *post);
