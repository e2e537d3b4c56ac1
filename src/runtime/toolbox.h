/* The tools that the runtime offers, and a round: the running of one answer's calls. */
#pragma once

#include "core/clock.h"
#include "core/err.h"
#include "history/message.h"

#define TB_TOOLBOX_SIZE 4

typedef struct {
    tb_tool_t tools[TB_TOOLBOX_SIZE];
    size_t count;
    size_t output_max; /* In bytes, for each result. */
    tb_ms_t bash_timeout;
} tb_toolbox_t;

/* `names` has commas between them. One that is unknown costs a warning. */
void tb_toolbox_fill(tb_toolbox_t *toolbox, tb_str_t names);

typedef struct tb_round tb_round_t;
/* A result for each call, in order, in the round's pool. The round is then over. */
typedef void tb_round_done_t(void *ctx, tb_message_t *results, size_t count);

/* Copies the answer's calls to `pool`, which must last until `done`. That runs from the loop. With
 * a `refusal`, nothing runs and each call gets that error. The results fit one turn's frame. */
tb_round_t *tb_round_start(const tb_toolbox_t *toolbox, tb_pool_t *pool, const tb_message_t *answer,
                           const char *refusal, tb_round_done_t *done, void *ctx);
void tb_round_cancel(tb_round_t *round); /* Kills its commands. Accepts NULL. */
