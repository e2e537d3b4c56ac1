/* The tool calls that a builder collects, and what becomes of them when the answer ends. Only the
 * builder uses this header. */
#pragma once

#include "provider/arguments.h"
#include "provider/builder.h"
#include "provider/joiner.h"

struct tb_partial_call {
    tb_partial_call_t *next;
    tb_tool_call_t call; /* Has its input once it is read. */
    tb_str_t given_id;   /* As the server gave it. */
    uint64_t position;
    tb_arguments_t args;
    tb_joiner_t joiner;
    bool announced, closed;
    bool takes_text;
    bool has_changed, is_replaced; /* Since an observer's changes were last taken. */
    bool is_dropped; /* A call that the options exclude is so from its start, and is in no list. */
    /* Set by tb_partial_calls_read. */
    tb_str_t fault; /* Why the arguments cannot be read, or empty. */
    tb_str_t fingerprint;
};

/* Whether `call`, an item of the list, may turn out to be an earlier call sent again. */
bool tb_partial_call_may_repeat(const tb_partial_call_t *first, const tb_partial_call_t *call);
/* Reads the input of each call. Drops those that repeat an earlier one, or have nothing in them. */
void tb_partial_calls_read(tb_pool_t *pool, tb_partial_call_t *first, bool cut_short);
/* Makes it a call of TB_INVALID_CALL. `error` says what was wrong. */
void tb_partial_call_invalidate(tb_pool_t *pool, tb_partial_call_t *call, tb_str_t error);
