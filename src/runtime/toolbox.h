/* The tools that the runtime gives the model. A round runs all the tool calls of one answer, one
 * after another. */
#pragma once

#include "core/clock.h"
#include "core/err.h"
#include "history/message.h"

#define TB_TOOLBOX_SIZE 4

typedef struct {
    tb_tool_t tools[TB_TOOLBOX_SIZE];
    size_t count;
    size_t output_max; /* In characters, for each result. */
    tb_ms_t bash_timeout;
    bool shows_calls; /* Print each call on standard output as it starts. */
} tb_toolbox_t;

/* Enables the tools in the comma-separated `names`. An unknown name is skipped with a warning. */
void tb_toolbox_fill(tb_toolbox_t *toolbox, tb_str_t names);

typedef struct tb_round tb_round_t;
/* Receives one result for each call, in order, allocated from the round's pool. The round must
 * not be used afterwards. */
typedef void tb_round_done_t(void *ctx, tb_message_t *results, size_t count);
/* Asked before each call runs. After true, the round waits for tb_round_resume. */
typedef bool tb_round_must_wait_t(void *ctx, size_t index);

/* Copies the answer's calls to `pool`, which must stay valid until `done` is called from the
 * event loop. If `refusal` is not NULL, no tool runs and each call gets that text as its error.
 * The results are truncated so that together they fit in one frame. */
tb_round_t *tb_round_start(const tb_toolbox_t *toolbox, tb_pool_t *pool, const tb_message_t *answer,
                           const char *refusal, tb_round_must_wait_t *must_wait,
                           tb_round_done_t *done, void *ctx);
void tb_round_resume(tb_round_t *round);
/* For a cancelled task: kills the running command and starts no further call. `done` follows from
 * the event loop within about 0.2 seconds, and calls that have ended keep their results. */
void tb_round_stop(tb_round_t *round);
/* Kills the running command and ends the round without calling `done`. Accepts NULL. */
void tb_round_cancel(tb_round_t *round);
