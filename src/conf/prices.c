#include "conf/prices.h"

#include "conf/extra.h"
#include "conf/globs.h"
#include "core/utf8.h"

#define PRICE_MAX 1000000 /* In dollars. */
#define SHOWN_KEY_MAX 64

static const char *const model_keys[] = {"match",        "tier",        "input",          "output",
                                         "cached_input", "cache_write", "cache_write_1h", NULL};
static const char *const tool_keys[] = {"tool", "per_request", NULL};

static bool check_keys(const tb_json_t *item, const char *const *keys, tb_err_t *err) {
    TB_JSON_EACH_MEMBER (member, item) {
        const char *const *key = keys;
        while (*key && tb_extra_member(item, *key) != member)
            key++;
        if (*key)
            continue;
        tb_err_set(err, "\"%.*s\" is unknown or repeated; write only",
                   TB_FMT(tb_utf8_cut(member->key, SHOWN_KEY_MAX)));
        for (key = keys; *key; key++)
            tb_err_set(err, "%s%s %s", err->text, key == keys ? "" : ",", *key);
        return false;
    }
    return true;
}

static bool read_name(const tb_json_t *item, const char *key, char *out, size_t size,
                      tb_err_t *err) {
    const tb_str_t text = tb_json_string(tb_extra_member(item, key));
    return (text.len > 0 && tb_str_is_visible(text) && tb_str_copy(out, size, text)) ||
           tb_fail(err, "%s must be a string of 1 to %zu ASCII characters, without spaces", key,
                   size - 1);
}

static bool read_dollars(const tb_json_t *item, const char *key, tb_money_t *out, tb_err_t *err) {
    const tb_json_t *value = tb_extra_member(item, key);
    const double dollars = tb_json_number(value);
    if (!tb_json_is(value, TB_JSON_NUMBER) || dollars < 0 || dollars > PRICE_MAX)
        return tb_fail(err,
                       "%s must be a number of dollars from 0 to %d; write one, without quotes",
                       key, PRICE_MAX);
    *out = tb_money_from_dollars(dollars);
    return true;
}

static bool read_optional_dollars(const tb_json_t *item, const char *key, tb_money_t *out,
                                  tb_err_t *err) {
    return !tb_extra_member(item, key) || read_dollars(item, key, out, err);
}

static bool read_rates(const tb_json_t *item, tb_rates_t *rates, tb_err_t *err) {
    if (!read_dollars(item, "input", &rates->input, err) ||
        !read_dollars(item, "output", &rates->output, err))
        return false;
    rates->cached_input = rates->cache_write = rates->input;
    rates->cache_write_1h = 2 * rates->input;
    return read_optional_dollars(item, "cached_input", &rates->cached_input, err) &&
           read_optional_dollars(item, "cache_write", &rates->cache_write, err) &&
           read_optional_dollars(item, "cache_write_1h", &rates->cache_write_1h, err);
}

static bool read_price(const tb_json_t *item, tb_price_t *price, tb_err_t *err) {
    if (item->type != TB_JSON_OBJECT)
        return tb_fail(err, "it must be a group; put { } around it");
    price->is_tool = tb_extra_member(item, "tool") != NULL;
    if (!check_keys(item, price->is_tool ? tool_keys : model_keys, err) ||
        !read_name(item, price->is_tool ? "tool" : "match", price->match, sizeof price->match, err))
        return false;
    if (price->is_tool)
        return read_dollars(item, "per_request", &price->per_request, err);
    return (!tb_extra_member(item, "tier") ||
            read_name(item, "tier", price->tier, sizeof price->tier, err)) &&
           read_rates(item, &price->rates, err);
}

/* An earlier glob that matches this one's own text matches all that this one does. */
static bool check_reachable(const tb_prices_t *earlier, const tb_price_t *price, tb_err_t *err) {
    const tb_str_t match = tb_str(price->match);
    const tb_price_t *first = price->is_tool ? tb_price_of_tool(earlier, match)
                                             : tb_price_of_model(earlier, match, price->tier);
    return !first ||
           tb_fail(err, "it is never used, since \"%s\" matches first; put it before that",
                   first->match);
}

bool tb_prices_read(const tb_json_t *list, tb_prices_t *prices, tb_err_t *err) {
    if (!tb_json_is(list, TB_JSON_ARRAY) || list->length > TB_PRICES_MAX)
        return tb_fail(err,
                       "prices must be a list of at most %d groups, each with match, input and "
                       "output",
                       TB_PRICES_MAX);
    TB_JSON_EACH_ITEM (item, list) {
        tb_price_t *price = &prices->items[prices->count];
        if (!read_price(item, price, err) || !check_reachable(prices, price, err))
            return tb_fail(err, "prices, entry %u: %s", prices->count + 1, err->text);
        prices->count++;
    }
    return true;
}

const tb_price_t *tb_price_of_model(const tb_prices_t *prices, tb_str_t name, const char *tier) {
    for (const tb_price_t *price = prices->items; price < prices->items + prices->count; price++)
        if (!price->is_tool && strcmp(price->tier, tier) == 0 && tb_glob_match(price->match, name))
            return price;
    return NULL;
}

const tb_price_t *tb_price_of_tool(const tb_prices_t *prices, tb_str_t type) {
    for (const tb_price_t *price = prices->items; price < prices->items + prices->count; price++)
        if (price->is_tool && tb_glob_match(price->match, type))
            return price;
    return NULL;
}
