/* Puts messages into an order that any provider accepts, whatever they hold: calls with no result,
 * results with no call, empty messages, repeated ids. tb_assignment_t lists what the result
 * guarantees. Items that are added after one that ended a request only add to the result's end. */
#pragma once

#include "history/turn.h"

typedef struct {
    /* It has no blank text, and its calls' ids end in a NUL. An answer with an `agent` will start
     * with that name. */
    tb_message_t msg;
    bool ended_a_request; /* The model was asked for an answer after this message. */
} tb_dialogue_item_t;

/* Fills in the assignment's messages. They are in `pool`, and borrow from the items' messages. */
void tb_dialogue_arrange(tb_pool_t *pool, const tb_dialogue_item_t *items, size_t count,
                         tb_assignment_t *out);
