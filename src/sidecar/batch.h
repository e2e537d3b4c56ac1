/* A batch holds the tool calls of the model's latest answer, if some of them are remote.
 *
 * A remote call cannot be repeated, so its result is logged as soon as it comes, in a turn of its
 * own. Only if the next turn is waiting for that very result does it go with that turn. A result
 * that could not be logged stays here, and goes with the next turn, even if another runtime sends
 * that.
 *
 * For a runtime that keeps the order, a remote call waits until the runtime's calls before it have
 * ended. */
#pragma once

#include "core/loop.h"
#include "turn/turn.h"

/* Starts each call whose tool is not one of the runtime's own in `tools`. If `refusal` is not
 * NULL, nothing runs and each such call gets that text as its error. No earlier batch may be
 * running. With `keeps_order`, the calls after the runtime's first one wait. */
void tb_batch_start(tb_turns_t *turns, const tb_message_t *answer, const tb_record_t *tools,
                    tb_ms_t limit, const char *refusal, bool keeps_order);
/* Starts the calls that waited for no more than the first `ended` of the runtime's. */
void tb_batch_continue(size_t ended);
void tb_batch_skip_waiting(const char *cause); /* The calls that wait get `cause` as their error. */
void tb_batch_drain(void);                     /* Limits how much longer calls may wait. */
bool tb_batch_is_busy(void); /* Calls are still running, or results are being logged. */
/* Returns true if the batch is busy. In that case `done` is called when that is over. Replaces the
 * callback of an earlier call. Unless `takes_results`, the last results are logged first. */
bool tb_batch_await(tb_callback_t *done, bool takes_results);
void tb_batch_stop_awaiting(void); /* No turn is waiting any longer. */
/* Adds the results that are not in the log yet, in the order of the calls. */
void tb_batch_merge(tb_pool_t *pool, tb_request_t *request);
void tb_batch_forget(void); /* Call this once the results are in the log. */
