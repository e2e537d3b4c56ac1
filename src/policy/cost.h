/* What an attempt has cost. A provider also bills a request that was cut off or cancelled, and some
 * servers report no usage at all. So what was not reported is estimated. */
#pragma once

#include "conversation/estimate.h"
#include "policy/quote.h"

/* What went to the provider and what came back, as far as we have seen. */
typedef struct {
    size_t request_size; /* Estimated. */
    size_t streamed_bytes;
    tb_token_ratio_t ratio;
    tb_usage_t early_usage; /* As the Job reported it before the ending. */
    /* The provider may have written much more than has streamed: the agent had stopped reading, or
     * a tool call had begun, whose input some providers hold back. */
    bool may_lag;
    bool was_stopped; /* By the controller, while its Job was still at work on it. */
} tb_traffic_t;

uint64_t tb_traffic_prompt_tokens(const tb_traffic_t *traffic); /* An estimate. */

/* Tokens, for a model's `daily_tokens`. */
typedef struct {
    uint64_t reported, estimated; /* The cost is their sum. */
} tb_cost_t;

/* `ending` is the attempt's answer, or its `failed` or `cancelled` record. */
tb_cost_t tb_cost_of(const tb_record_t *ending, const tb_traffic_t *traffic);

/* What the attempt's client is charged. `reserved_limit` is the token limit that its budget has
 * reserved for, or NULL if it has none. A budget must hold, so it is charged the most that the
 * provider can have billed for what nobody counted. Otherwise the charge is the likeliest sum. */
tb_spending_t tb_charge_of(const tb_record_t *ending, const tb_traffic_t *traffic,
                           const tb_quote_t *quote, const uint32_t *reserved_limit);
