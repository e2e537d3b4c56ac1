#include "policy/cost.h"

#include "history/relay.h"

/* An agent could lower the token ratio with one large request of few tokens, and then cancel costly
 * requests almost for free. So no estimate assumes more bytes in a token than this. */
#define BYTES_IN_A_TOKEN_MAX 8
/* What a provider may write between the last byte that we saw and its noticing a hang-up. */
#define TOKENS_IN_FLIGHT 256

static uint64_t estimate(const tb_traffic_t *traffic, size_t size) {
    const uint64_t tokens = tb_estimate_tokens(traffic->ratio, size);
    const uint64_t least = size / BYTES_IN_A_TOKEN_MAX;
    return tokens > least ? tokens : least;
}

uint64_t tb_traffic_prompt_tokens(const tb_traffic_t *traffic) {
    return estimate(traffic, traffic->request_size);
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

/* ---- What a client is charged ---- */

/* Unlike a model's count of tokens, this leaves out an outage that the provider itself reports. */
static bool is_free(const tb_turn_error_t *error, const tb_traffic_t *traffic) {
    if (error->has_begun || traffic->streamed_bytes > 0 || traffic->early_usage.input_tokens > 0)
        return false;
    const bool was_cut = error->code == 502 || error->code == 504 || error->code == 524;
    return error->is_unbilled || was_refused(error, traffic) ||
           (error->origin == TB_FROM_PROVIDER && !was_cut);
}

/* The Job has died or hung, and the provider's call may have run to its end. */
static bool has_lost_job(const tb_turn_error_t *error, const tb_traffic_t *traffic) {
    return !traffic->was_stopped && error->origin == TB_FROM_TIGHTBEAM &&
           (error->code == 502 || error->code == 504);
}

static uint64_t lower(uint64_t a, uint64_t b) {
    return a < b ? a : b;
}

static tb_spending_t price_counts(tb_usage_t usage, const tb_quote_t *quote) {
    const uint64_t cached = lower(usage.cached_input_tokens, usage.input_tokens);
    const uint64_t written = lower(usage.cache_write_input_tokens, usage.input_tokens - cached);
    const uint64_t written_1h = lower(usage.cache_write_1h_input_tokens, written);
    const tb_rates_t *rates = &quote->rates;
    const tb_line_item_t items[] = {{usage.input_tokens - cached - written, rates->input},
                                    {cached, rates->cached_input},
                                    {written - written_1h, rates->cache_write},
                                    {written_1h, rates->cache_write_1h},
                                    {usage.output_tokens, rates->output}};
    return (tb_spending_t){
        .attempts = 1,
        .unpriced_attempts = !quote->has_price,
        .input_tokens = usage.input_tokens,
        .output_tokens = usage.output_tokens,
        .cached_input_tokens = cached,
        .cache_write_input_tokens = written,
        .cost = tb_add_capped(tb_price_items(items, TB_COUNT(items)), quote->tool_fees)};
}

/* Reasoning is billed as output, and may stream no bytes at all. No token is shorter than a byte.
 */
static uint64_t most_output(const tb_turn_error_t *error, const tb_traffic_t *traffic,
                            const tb_quote_t *quote, uint32_t limit) {
    if (quote->shows_all_output && !traffic->may_lag && !has_lost_job(error, traffic))
        return lower(traffic->streamed_bytes + TOKENS_IN_FLIGHT, limit);
    return (uint64_t)quote->answers * limit;
}

tb_spending_t tb_charge_of(const tb_record_t *ending, const tb_traffic_t *traffic,
                           const tb_quote_t *quote, const uint32_t *reserved_limit) {
    const bool is_answer = ending->type == TB_RECORD_MESSAGE;
    const tb_turn_error_t *error = is_answer ? &(tb_turn_error_t){0} : &ending->ending.error;
    if (!is_answer && (ending->ending.is_unsent || is_free(error, traffic)))
        return (tb_spending_t){0};
    tb_usage_t usage = is_answer ? ending->message.usage : error->usage;
    if (usage.input_tokens == 0 && usage.output_tokens == 0)
        usage = traffic->early_usage;
    if (reserved_limit && has_lost_job(error, traffic) &&
        usage.input_tokens <= quote->prompt_tokens)
        return tb_quote_worst_case(quote, *reserved_limit);
    /* An answer that the provider stops, as with a content filter, has its counts too. */
    const bool is_counted =
        (is_answer || error->kind == TB_ERROR_INPUT) &&
        (usage.output_tokens > 0 || (usage.input_tokens > 0 && traffic->streamed_bytes == 0));
    uint64_t output = is_counted ? 0 : quote->answers * estimate(traffic, traffic->streamed_bytes);
    if (reserved_limit && !is_counted)
        output = most_output(error, traffic, quote, *reserved_limit);
    /* An estimate that is too low would let each hang-up take the client further past its budget.
     */
    const uint64_t prompt = reserved_limit ? quote->most_prompt_tokens : quote->prompt_tokens;

    const tb_line_item_t uncounted[] = {
        {usage.input_tokens > 0 ? 0 : prompt,
         reserved_limit ? quote->prompt_rate : quote->rates.input},
        {output > usage.output_tokens ? output - usage.output_tokens : 0, quote->rates.output}};
    tb_spending_t charge = price_counts(usage, quote);
    charge.estimated_tokens = uncounted[0].tokens + uncounted[1].tokens;
    charge.estimated_cost = tb_price_items(uncounted, TB_COUNT(uncounted));
    charge.cost = tb_add_capped(charge.cost, charge.estimated_cost);
    return charge;
}
