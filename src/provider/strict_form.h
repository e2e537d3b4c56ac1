/* Rewrites an assignment for the servers that are strictest about a conversation's form. Each
 * function returns a copy in `pool`, which shares all that is unchanged with its input. */
#pragma once

#include "history/turn.h"

/* Is said by the assistant where a user's message may not follow a tool's result. */
#define TB_AFTER_RESULTS "[The results have arrived.]"

/* Each call id is nine letters or digits, as Mistral wants. An id of that form stays. A new one
 * depends only on the old one and on the calls before it, so it is the same in the next request. */
const tb_assignment_t *tb_strict_form_ids(tb_pool_t *pool, const tb_assignment_t *assignment);
/* The system prompt starts the first message, for models that have no system role. */
const tb_assignment_t *tb_strict_form_no_system(tb_pool_t *pool, const tb_assignment_t *assignment);
/* The assistant's message with the text TB_AFTER_RESULTS. */
const tb_message_t *tb_strict_form_after_results(void);
