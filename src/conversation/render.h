/* Renders a history as the messages of an assignment. history/dialogue.h puts them into an order
 * that any provider accepts. Each provider's own rules are applied later, in the Job.
 *
 * Until the window moves, each rendering starts with the one before it. That keeps the provider's
 * prompt cache and its signed thinking valid. */
#pragma once

#include "conversation/view.h"
#include "history/turn.h"

/* Fills in the system prompt, the tools, the messages and the cutbacks. They are allocated from
 * `pool`, and borrow their text from the view's records. With `has_several_agents`, each answer
 * starts with its agent's name. */
void tb_render(tb_pool_t *pool, const tb_view_t *view, bool has_several_agents,
               tb_assignment_t *out);
