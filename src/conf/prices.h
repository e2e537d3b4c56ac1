/* A model's `prices` setting. No price is built in. Like the rest of the catalog, these structs
 * contain no pointers and start zeroed. */
#pragma once

#include "conf/money.h"
#include "json/reader.h"

#define TB_PRICES_MAX 32 /* Of one model. */
#define TB_PRICE_MATCH_SIZE 128
#define TB_TIER_SIZE 48

/* Each is for a million tokens. */
typedef struct {
    tb_money_t input, output, cached_input, cache_write, cache_write_1h;
} tb_rates_t;

/* The price either of a provider's model, or of a tool that the provider runs. */
typedef struct {
    char match[TB_PRICE_MATCH_SIZE]; /* A glob on the model's name, or on the tool's type. */
    char tier[TB_TIER_SIZE];         /* Empty for the standard one. */
    bool is_tool;
    tb_rates_t rates;
    tb_money_t per_request; /* Of a tool. */
} tb_price_t;

typedef struct {
    uint32_t count;
    tb_price_t items[TB_PRICES_MAX];
} tb_prices_t;

/* Reads a JSON list. A member's name may be in snake case, as in the configuration file, or in
 * camel case, as in a resource. */
bool tb_prices_read(const tb_json_t *list, tb_prices_t *prices, tb_err_t *err);
/* These give the first price that matches, or NULL. */
const tb_price_t *tb_price_of_model(const tb_prices_t *prices, tb_str_t name, const char *tier);
const tb_price_t *tb_price_of_tool(const tb_prices_t *prices, tb_str_t type);
