/* Holds a relayed response's bytes back until the log has what they say. An agent runs a tool call
 * as soon as it sees the call closed, and takes an answer as given as soon as it sees its end. So
 * the bytes from a call's closing on wait until that call is synced, and those from the answer's
 * end on until the turn's ending is. This module also collects the calls. */
#pragma once

#include "core/err.h"
#include "history/relay.h"

typedef struct tb_holdback tb_holdback_t;

/* `release` borrows the bytes that the agent may have, in order. They are never empty. */
tb_holdback_t *tb_holdback_new(tb_str_t client, void (*release)(void *ctx, tb_str_t bytes),
                               void *ctx);
void tb_holdback_free(tb_holdback_t *holdback);

/* False if the data makes no sense, or too much is held. */
bool tb_holdback_add(tb_holdback_t *holdback, const tb_relay_data_t *data, tb_err_t *err);

/* The calls so far. The lists are in the pool, and their strings last until the next data. */
typedef struct {
    tb_tool_call_t *items;
    bool *is_logged;
    size_t count;
} tb_streamed_calls_t;

/* Whether bytes wait for calls that are not on their way to the log yet. */
bool tb_holdback_awaits_calls(const tb_holdback_t *holdback);
/* Gives those calls, which now count as logged. */
tb_streamed_calls_t tb_holdback_take_closed_calls(tb_holdback_t *holdback, tb_pool_t *pool);
void tb_holdback_calls_synced(tb_holdback_t *holdback);

tb_streamed_calls_t tb_holdback_all_calls(const tb_holdback_t *holdback, tb_pool_t *pool);
void tb_holdback_ending_synced(tb_holdback_t *holdback);
