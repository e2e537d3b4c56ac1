/* A batch holds the tool calls of the model's latest answer, if some of them are remote. The
 * remote results wait here for the next turn, even if another runtime sends that turn. They are
 * then merged with the runtime's results, in the order of the calls. */
#pragma once

#include "core/loop.h"
#include "history/record.h"
#include "history/turn.h"

/* Starts each call whose tool is not one of the runtime's own in `tools`. If `refusal` is not
 * NULL, nothing runs and each such call gets that text as its error. No earlier batch may be
 * running. */
void tb_batch_start(const tb_message_t *answer, const tb_record_t *tools, tb_ms_t limit,
                    const char *refusal);
/* Returns true if calls are still running. In that case `done`, unless NULL, is called when all
 * have ended. Replaces the callback of an earlier call. */
bool tb_batch_await(tb_callback_t *done);
void tb_batch_merge(tb_pool_t *pool, tb_request_t *request);
void tb_batch_forget(void); /* Call this once the results are in the log. */
