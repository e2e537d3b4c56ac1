/* The calls of the model's latest answer, when some are remote. Their results wait here for the
 * next turn, whichever runtime sends it, and join the runtime's own in the order of the calls. */
#pragma once

#include "core/loop.h"
#include "history/record.h"
#include "history/turn.h"

/* Starts those of the calls that are not the agent's by `tools`. With a `refusal`, that is the
 * result of each instead. No earlier batch may still be running. */
void tb_batch_start(const tb_message_t *answer, const tb_record_t *tools, tb_ms_t limit,
                    const char *refusal);
/* True if calls are running; `done` is then called once they have ended, unless it is NULL.
 * Replaces an earlier request. */
bool tb_batch_await(tb_callback_t *done);
void tb_batch_merge(tb_pool_t *pool, tb_request_t *request);
void tb_batch_forget(void); /* Once the results are in the log. */
