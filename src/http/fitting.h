/* Fits a prepared request to the model of one attempt. A fallback has rules of its own for what may
 * pass. And any model gets back only its own reasoning: that of others is taken out, and what the
 * agent never had, because it was translated, is added from the log. */
#pragma once

#include "core/memory_account.h"
#include "protocol/protocol.h"
#include "turn/relayed.h"

/* The `ctx` of tb_fitting_run. Starts as {0}. */
typedef struct {
    tb_buf_t guarded, filtered; /* Each is empty unless that step changed the body. */
    tb_answer_state_t *states;
    size_t state_count, state_capacity;
    tb_pool_t *pool; /* Has the states' texts. */
    tb_memory_share_t share;
    tb_api_error_t error;
} tb_fitting_t;

tb_fit_t tb_fitting_run;
void tb_fitting_clear(tb_fitting_t *fitting);
