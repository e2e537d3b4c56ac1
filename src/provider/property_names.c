#include "provider/property_names.h"

#include "history/tool_name.h"
#include "json/edit.h"

#define NAME_MAX_LEN 64

/* An item of a map. Its name lies after it, as tb_map_t wants a name at the item's address. */
typedef struct {
    tb_str_t to;
    char from[];
} pair_t;

static void add_pair(tb_pool_t *pool, tb_map_t *map, tb_str_t from, tb_str_t to) {
    pair_t *pair = tb_pool_alloc(pool, sizeof *pair + from.len + 1);
    pair->to = tb_pool_copy(pool, to);
    tb_str_copy(pair->from, from.len + 1, from);
    if (!tb_map_get(map, pair->from))
        tb_map_add(map, pair->from);
}

static const pair_t *find_pair(tb_pool_t *scratch, const tb_map_t *map, tb_str_t from) {
    const char *found = tb_map_get(map, tb_pool_copy(scratch, from).ptr);
    return found ? (const pair_t *)(const void *)(found - offsetof(pair_t, from)) : NULL;
}

tb_str_t tb_property_names_add(tb_property_names_t *table, tb_str_t name, tb_name_form_t form) {
    const bool suits_anthropic =
        name.len > 0 && name.len <= NAME_MAX_LEN && tb_str_is_word(name, "_-.");
    if (form == TB_ANY_NAMES || (form == TB_ANTHROPIC_NAMES && suits_anthropic))
        return name;
    const tb_name_rules_t rules = {NAME_MAX_LEN, .starts_with_letter = true};
    const tb_str_t alias = tb_tool_name_legalize(table->pool, name, rules);
    if (!tb_str_eq(alias, name)) {
        add_pair(table->pool, &table->aliases, name, alias);
        add_pair(table->pool, &table->names, alias, name);
    }
    return alias;
}

bool tb_property_names_any(const tb_property_names_t *table) {
    return tb_map_any(&table->aliases) != NULL;
}

/* NOLINTNEXTLINE(misc-no-recursion): no deeper than TB_JSON_DEPTH_MAX. */
static void rename_keys(tb_pool_t *scratch, const tb_map_t *map, const tb_json_t *value,
                        tb_json_edits_t *edits) {
    TB_JSON_EACH_ITEM (item, value)
        rename_keys(scratch, map, item, edits);
    TB_JSON_EACH_MEMBER (member, value) {
        const pair_t *pair = find_pair(scratch, map, member->key);
        if (pair)
            tb_json_edit_rename(edits, member, pair->to);
        rename_keys(scratch, map, member, edits);
    }
}

static tb_str_t with_renamed_keys(tb_pool_t *pool, const tb_map_t *map, tb_str_t input) {
    if (!tb_map_any(map))
        return input;
    tb_pool_t *scratch = tb_pool_new();
    const tb_json_rules_t rules = {TB_JSON_DEPTH_MAX, TB_JSON_VALUES_MAX, .skips_deeper = true};
    const tb_json_t *root = tb_json_read_with(scratch, input, &rules, &(tb_err_t){0});
    tb_json_edits_t edits = {0};
    rename_keys(scratch, map, root, &edits);
    if (edits.count > 0)
        input = tb_json_edits_finish(&edits, root, pool);
    tb_pool_free(scratch);
    return input;
}

tb_str_t tb_property_names_to_aliases(const tb_property_names_t *table, tb_str_t input) {
    return with_renamed_keys(table->pool, &table->aliases, input);
}

tb_str_t tb_property_names_restore(const tb_property_names_t *table, tb_str_t input) {
    return with_renamed_keys(table->pool, &table->names, input);
}

void tb_property_names_free(tb_property_names_t *table) {
    tb_map_clear(&table->aliases);
    tb_map_clear(&table->names);
}
