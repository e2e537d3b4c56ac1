/* What an attempt costs, in tokens. A provider also bills a request that was cut off or cancelled,
 * and some servers report no usage at all. So what was not reported is estimated. */
#pragma once

#include "conversation/estimate.h"

/* What went to the provider and what came back, as far as we have seen. */
typedef struct {
    size_t request_size; /* Estimated. */
    size_t streamed_bytes;
    tb_token_ratio_t ratio;
} tb_traffic_t;

typedef struct {
    uint64_t reported, estimated; /* The cost is their sum. */
} tb_cost_t;

/* `ending` is the attempt's answer, or its `failed` or `cancelled` record. */
tb_cost_t tb_cost_of(const tb_record_t *ending, const tb_traffic_t *traffic);
