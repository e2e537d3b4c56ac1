/* Reads from a request all that decides how much a provider may bill for it. */
#pragma once

#include "conf/catalog.h"
#include "conf/prices.h"
#include "history/turn.h"

#define TB_TIER_FIELDS 4

/* Starts as {0}. */
typedef struct {
    size_t media_size;     /* The bytes of images and PDFs, which are not billed as text. */
    uint64_t media_tokens; /* The most that those are taken to cost. */
    uint32_t token_limit;  /* The highest that it names, or 0. */
    uint32_t thinking_budget;
    uint32_t answers; /* How many it asks for; 0 if it does not say. */
    bool asks_to_reason, has_long_cache, has_pdf, is_stream;
    bool may_compact; /* The provider may first write a summary, which it bills as a call of its
                         own. */
    char tiers[TB_TIER_FIELDS][TB_TIER_SIZE]; /* The value of each field that chooses one. */
    tb_err_t unreadable; /* Empty unless a field cannot be read as the provider would read it. */
} tb_demand_t;

/* Takes a request's fields, or a model's `extra`. A tier replaces one that an earlier call found.
 */
void tb_demand_add_settings(tb_demand_t *demand, tb_protocol_t protocol, const tb_json_t *object);
/* Looks through a whole request for images, PDFs and cache marks. */
void tb_demand_add_content(tb_demand_t *demand, const tb_json_t *request);
void tb_demand_add_own_turn(tb_demand_t *demand, const tb_assignment_t *assignment);
/* All its tiers, joined by "+". Empty for the standard one. */
tb_str_t tb_demand_tier(tb_pool_t *pool, const tb_demand_t *demand);

/* The demand of a relayed request's body. A quote is made for each attempt, and again after a
 * reservation. A body may be large, so this is taken once, while the body's tree still exists. */
typedef struct tb_body_demand {
    tb_str_t body; /* What it was read from. It does not hold for a body that was edited since. */
    tb_demand_t demand;
    bool has_tools;
    tb_str_t *provider_tools; /* What tb_guard_find_provider_tools finds. */
    size_t provider_tool_count;
} tb_body_demand_t;

/* `root` is the tree of the request's body, which has passed the guard for `model`; NULL counts as
 * an empty body. The result is in `pool`, and does not point into the tree. */
const tb_body_demand_t *tb_body_demand_read(tb_pool_t *pool, const tb_relay_request_t *relay,
                                            const tb_json_t *root, const tb_model_t *model);
