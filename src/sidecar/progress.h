/* Tells a client what was stored and what ran before a turn failed.
 *
 * The engine knows only the turn that failed. But a runtime's request, or a person's message, takes
 * several turns when the model calls tools. The engine's advice to send the request again is then
 * wrong: the earlier turns are in the log, and the model would call the tools a second time. */
#pragma once

#include "history/record.h"

/* How far a request or a person's message has got. */
typedef struct {
    bool is_stored;    /* The request's messages are in the log. */
    size_t tool_calls; /* How many tool calls have been started. */
    bool results_are_stored;
} tb_progress_t;

/* Each returns the error's message, corrected if needed. The result may be allocated from
 * `pool`. */
tb_str_t tb_progress_for_runtime(tb_pool_t *pool, const tb_progress_t *progress,
                                 const tb_turn_error_t *error);
tb_str_t tb_progress_for_sender(tb_pool_t *pool, const tb_progress_t *progress,
                                const tb_turn_error_t *error);
/* Corrects `cause` in the same way, for a turn that the engine refused to start. */
tb_str_t tb_progress_for_refusal(tb_pool_t *pool, const tb_progress_t *progress, const char *cause);
