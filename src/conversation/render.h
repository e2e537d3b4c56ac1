/* Makes of a history, whatever befell it, one that any provider can take. turn.h lists what the
 * result guarantees; each provider's own rules are applied in the Job. A rendering starts with the
 * one before it, so that prompt caches and signed thinking stay valid. */
#pragma once

#include "conversation/history.h"
#include "history/turn.h"

/* Fills in the system prompt, the tools and the messages. They lie in `pool`, and borrow from the
 * conversation. */
void tb_render(tb_pool_t *pool, const tb_history_t *conversation, tb_assignment_t *out);
