/* Renders a history as messages that any provider accepts, whatever has happened in it: calls with
 * no result, results with no call, empty messages, repeated ids. tb_assignment_t lists what the
 * result guarantees. Each provider's own rules are applied later, in the Job.
 *
 * Until the window moves, each rendering starts with the one before it. That keeps the provider's
 * prompt cache and its signed thinking valid. */
#pragma once

#include "conversation/entry.h"
#include "conversation/estimate.h"
#include "history/turn.h"

typedef struct {
    const tb_entries_t *entries;
    tb_prompt_records_t prompt;
    bool has_left_out_messages; /* The model is told so. */
    bool has_several_agents;    /* Each answer then starts with its agent's name. */
} tb_render_input_t;

/* Fills in the system prompt, the tools and the messages. They are allocated from `pool`, and
 * borrow their text from the input's records. */
void tb_render(tb_pool_t *pool, const tb_render_input_t *input, tb_assignment_t *out);
