#include "policy/quote.h"

#include "conversation/estimate.h"
#include "protocol/demand.h"
#include "protocol/guard.h"
#include "protocol/model_traits.h"
#include "protocol/review.h"

#define MILLION 1000000
/* Providers add instructions of their own to a request that has tools. */
#define TOOL_PREAMBLE_TOKENS 600
#define USUAL_LARGEST_CONTEXT 1048576 /* Tokens, for a model that has no context_tokens. */
#define LEAST_TOKEN_LIMIT 16          /* A lower one is raised for Responses. */

_Static_assert(TB_PRICES_MAX <= 32, "a bit stands for each tool's price");

typedef struct {
    tb_pool_t *pool;
    const tb_model_t *model;
    tb_str_t provider_model;
    tb_quote_gaps_t *gaps;
    tb_demand_t demand;
    tb_quote_t quote;
    uint32_t priced_tools; /* A bit for each of the model's prices that has been counted. */
    bool has_provider_tools;
    bool is_passed_on; /* The provider gets the agent's own fields. */
} quoter_t;

/* ---- Money ---- */

tb_money_t tb_price_items(const tb_line_item_t *items, size_t count) {
    __extension__ typedef unsigned __int128 wide_t;
    wide_t sum = MILLION - 1;
    for (size_t i = 0; i < count; i++)
        sum += (wide_t)items[i].tokens * items[i].rate;
    return sum / MILLION < UINT64_MAX ? (tb_money_t)(sum / MILLION) : UINT64_MAX;
}

tb_spending_t tb_quote_worst_case(const tb_quote_t *quote, uint32_t token_limit) {
    const tb_line_item_t items[] = {{quote->prompt_tokens, quote->prompt_rate},
                                    {(uint64_t)quote->answers * token_limit, quote->rates.output}};
    const tb_money_t cost = tb_add_capped(tb_price_items(items, TB_COUNT(items)), quote->tool_fees);
    return (tb_spending_t){.attempts = 1,
                           .unpriced_attempts = !quote->has_price,
                           .estimated_tokens = items[0].tokens + items[1].tokens,
                           .cost = cost,
                           .estimated_cost = cost};
}

static uint64_t higher(uint64_t a, uint64_t b) {
    return a > b ? a : b;
}

/* A tier that has no price is counted at the standard one, for a client that may use it. */
static void find_rates(quoter_t *q) {
    const tb_prices_t *prices = &q->model->prices;
    const char *tier = tb_demand_tier(q->pool, &q->demand).ptr;
    const tb_price_t *price = tb_price_of_model(prices, q->provider_model, tier);
    const tb_price_t *standard = tb_price_of_model(prices, q->provider_model, "");
    if (!price && !standard)
        tb_err_set(&q->gaps->unpriced, "\"%s\"", tb_excerpt(q->provider_model).text);
    else if (!price && strcmp(tier, "flex") != 0) /* That one is cheaper. */
        tb_err_set(&q->gaps->unpriced, "the tier \"%s\"", tier);
    if (!price && !standard)
        return;
    const tb_rates_t rates = q->quote.rates = (price ? price : standard)->rates;
    q->quote.has_price = true;
    q->quote.prompt_rate =
        higher(higher(rates.input, rates.cached_input),
               higher(rates.cache_write, q->demand.has_long_cache ? rates.cache_write_1h : 0));
}

static void price_tool(void *ctx, tb_str_t type) {
    quoter_t *q = ctx;
    const tb_price_t *price = tb_price_of_tool(&q->model->prices, type);
    q->has_provider_tools = true;
    if (!price) {
        tb_err_set(&q->gaps->unpriced, "the provider's tool \"%s\"", tb_excerpt(type).text);
        return;
    }
    const uint32_t bit = 1U << (price - q->model->prices.items);
    q->quote.tool_fees += q->priced_tools & bit ? 0 : price->per_request;
    q->priced_tools |= bit;
}

/* ---- The request ---- */

/* No token is shorter than a byte. But a small PDF may unpack to whatever the context holds. */
static void size_prompt(quoter_t *q, size_t text_size, uint64_t text_tokens, bool has_tools) {
    const uint64_t rest = q->demand.media_tokens + (has_tools ? TOOL_PREAMBLE_TOKENS : 0);
    const uint64_t context =
        q->model->context_tokens > 0 ? q->model->context_tokens : USUAL_LARGEST_CONTEXT;
    q->quote.prompt_tokens = text_tokens + rest;
    q->quote.most_prompt_tokens =
        higher(higher(text_size, text_tokens) + rest, q->demand.has_pdf ? context : 0);
}

static const tb_body_demand_t *demand_of(quoter_t *q, const tb_relay_request_t *relay) {
    const tb_body_demand_t *known = relay->demand;
    if (known && known->body.ptr == relay->body.ptr && known->body.len == relay->body.len)
        return known;
    const tb_json_t *root = tb_json_read(q->pool, relay->body, &q->gaps->unreadable);
    return tb_body_demand_read(q->pool, relay, root, q->model);
}

static void read_relayed(quoter_t *q, const tb_relay_request_t *relay) {
    const tb_body_demand_t *body = demand_of(q, relay);
    q->demand = body->demand;
    if (!q->is_passed_on)
        memset(q->demand.tiers, 0, sizeof q->demand.tiers);
    for (size_t i = 0; q->is_passed_on && i < body->provider_tool_count; i++)
        price_tool(q, body->provider_tools[i]);
    size_t size = relay->body.len - q->demand.media_size;
    for (size_t i = 0; !q->is_passed_on && i < relay->state_count; i++)
        size += relay->states[i].state.len;
    size_prompt(q, size, tb_estimate_tokens((tb_token_ratio_t){0}, size), body->has_tools);
}

static void read_own_turn(quoter_t *q, const tb_assignment_t *request, uint64_t text_tokens) {
    tb_demand_add_own_turn(&q->demand, request);
    /* A schema is the turn's alone, so its conversation's size leaves it out. */
    text_tokens += tb_estimate_tokens((tb_token_ratio_t){0}, request->options.schema.len);
    size_prompt(q, tb_estimate_request_size(request), text_tokens, request->tool_count > 0);
}

/* The operator's own settings are trusted to be spelled as the provider reads them. */
static void read_extra(quoter_t *q, const tb_job_profile_t *profile) {
    if (!q->model->extra[0])
        return;
    const tb_json_t *extra = tb_json_read(q->pool, tb_str(q->model->extra), &(tb_err_t){0});
    const bool is_gemini = profile->protocols & 1U << TB_PROTOCOL_GEMINI;
    const tb_endpoint_t endpoint = is_gemini ? TB_ENDPOINT_GEMINI : TB_ENDPOINT_CHAT;
    tb_demand_add_settings(&q->demand, tb_endpoints[endpoint].protocol, extra);
    tb_demand_add_content(&q->demand, extra);
    tb_guard_find_provider_tools(&(tb_api_request_t){endpoint, .root = extra}, price_tool, q);
}

/* The limit that the provider would be sent but for a budget, or the model's if that is none. */
static uint32_t token_limit_of(const quoter_t *q, uint32_t configured, tb_effort_t effort) {
    const uint32_t asked = q->demand.token_limit;
    if (q->is_passed_on && asked > 0)
        return configured > 0 && configured < asked ? configured : asked;
    const uint32_t limit = tb_model_token_limit(q->provider_model, asked, configured, effort);
    const bool leaves_no_room = asked == 0 && configured == 0 && limit <= q->demand.thinking_budget;
    return leaves_no_room ? q->demand.thinking_budget + TB_MAX_TOKENS_DEFAULT : limit;
}

/* The Job holds back what follows a stop sequence, and the calls after the first. */
static bool shows_all_output(const quoter_t *q, const tb_assignment_t *request) {
    const tb_model_traits_t traits = tb_model_traits(q->provider_model);
    const bool is_filtered = request->relay ? !q->is_passed_on
                                            : request->options.stop_sequence_count > 0 ||
                                                  request->options.allows_one_call;
    return q->demand.is_stream && traits.is_known && !traits.reasons && !q->demand.asks_to_reason &&
           !is_filtered && !q->has_provider_tools && q->quote.answers == 1;
}

tb_str_t tb_quote_provider_model(const tb_model_t *model, const tb_job_profile_t *profile,
                                 const tb_assignment_t *request) {
    if (profile->model[0])
        return tb_str(profile->model);
    const tb_relay_request_t *relay = request->relay;
    return relay && relay->passes_model ? relay->asked_model : tb_str(model->model);
}

tb_quote_t tb_quote_make(const tb_model_t *model, const tb_job_profile_t *profile,
                         const tb_assignment_t *request, uint64_t text_tokens,
                         tb_quote_gaps_t *gaps) {
    const tb_relay_request_t *relay = request->relay;
    const bool is_embedding = relay && relay->endpoint == TB_ENDPOINT_EMBEDDINGS;
    quoter_t q = {tb_pool_new(), model, tb_quote_provider_model(model, profile, request), gaps,
                  .is_passed_on =
                      relay && profile->protocols & 1U << tb_endpoints[relay->endpoint].protocol};
    gaps->unpriced.text[0] = gaps->unreadable.text[0] = '\0';
    if (relay)
        read_relayed(&q, relay);
    else
        read_own_turn(&q, request, text_tokens);
    if (q.demand.unreadable.text[0])
        gaps->unreadable = q.demand.unreadable;
    if (!is_embedding) {
        read_extra(&q, profile);
        const uint32_t configured = profile->max_tokens ? profile->max_tokens : model->max_tokens;
        const tb_effort_t effort = q.demand.asks_to_reason ? TB_EFFORT_HIGH : TB_EFFORT_UNSET;
        q.quote.answers = (uint32_t)higher(q.demand.answers, 1);
        q.quote.token_limit =
            (uint32_t)higher(token_limit_of(&q, configured, effort), LEAST_TOKEN_LIMIT);
        q.quote.thinking_budget = q.demand.thinking_budget;
    }
    if (q.demand.may_compact && (!relay || q.is_passed_on)) {
        q.quote.prompt_tokens *= 2;
        q.quote.most_prompt_tokens *= 2;
        q.quote.answers *= 2;
    }
    q.quote.shows_all_output = shows_all_output(&q, request);
    find_rates(&q);
    tb_pool_free(q.pool);
    return q.quote;
}
