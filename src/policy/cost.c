#include "policy/cost.h"

#include "history/relay.h"

/* An agent could lower the token ratio with one large request of few tokens, and then cancel costly
 * requests almost for free. So no estimate assumes more bytes in a token than this. */
#define BYTES_IN_A_TOKEN_MAX 8

static uint64_t estimate(const tb_traffic_t *traffic, size_t size) {
    const uint64_t tokens = tb_estimate_tokens(traffic->ratio, size);
    const uint64_t least = size / BYTES_IN_A_TOKEN_MAX;
    return tokens > least ? tokens : least;
}

static uint64_t estimate_unreported(const tb_traffic_t *traffic, tb_usage_t reported) {
    if (reported.input_tokens == 0)
        return estimate(traffic, traffic->request_size + traffic->streamed_bytes);
    const uint64_t output = estimate(traffic, traffic->streamed_bytes);
    return output > reported.output_tokens ? output - reported.output_tokens : 0;
}

/* Whether the request was turned down before any work was done on it, and so is not billed. */
static bool was_refused(const tb_turn_error_t *error, const tb_traffic_t *traffic) {
    if (error->has_begun || traffic->streamed_bytes > 0)
        return false;
    const bool provider_refused = error->origin != TB_FROM_TIGHTBEAM && error->code / 100 == 4;
    const bool job_refused =
        error->origin == TB_FROM_TIGHTBEAM && error->code == TB_UNSUPPORTED_CODE;
    return provider_refused || job_refused || error->kind == TB_ERROR_CONFIG;
}

tb_cost_t tb_cost_of(const tb_record_t *ending, const tb_traffic_t *traffic) {
    const bool is_answer = ending->type == TB_RECORD_MESSAGE;
    const tb_usage_t usage = is_answer ? ending->message.usage : ending->ending.error.usage;
    tb_cost_t cost = {.reported = usage.input_tokens + usage.output_tokens};
    const bool needs_estimate =
        is_answer ? cost.reported == 0
                  : !ending->ending.is_unsent && !was_refused(&ending->ending.error, traffic);
    if (needs_estimate)
        cost.estimated = estimate_unreported(traffic, usage);
    return cost;
}
