#include "provider/schema.h"

#include "core/map.h"
#include "core/utf8.h"
#include "provider/schema_simple.h"
#include "json/json.h"

/* The root, a list of branches, a branch, and its properties. */
#define SCHEMA_DEPTH 4

static bool is_combinator(tb_str_t key) {
    return tb_str_is(key, "oneOf") || tb_str_is(key, "anyOf") || tb_str_is(key, "allOf");
}

static bool is_refused_at_root(tb_str_t key) {
    return is_combinator(key) || tb_str_is(key, "enum") || tb_str_is(key, "not");
}

/* Some languages write an empty map as [], and an empty list as null or {}. */
static bool has_wrong_type(const tb_json_t *member) {
    return (tb_str_is(member->key, "properties") && member->type != TB_JSON_OBJECT) ||
           (tb_str_is(member->key, "required") && member->type != TB_JSON_ARRAY);
}

static bool has_plain_root(const tb_json_t *root, tb_schema_rules_t rules) {
    if (rules.has_openai_checks && !tb_json_get(root, "properties"))
        return false;
    TB_JSON_EACH_MEMBER (member, root)
        if (is_refused_at_root(member->key) || has_wrong_type(member))
            return false;
    return tb_str_is(tb_json_get_string(root, "type"), "object");
}

/* Adds the properties whose names are not in `seen` yet. */
static void add_properties(tb_buf_t *out, const tb_json_t *schema, tb_pool_t *pool,
                           tb_map_t *seen) {
    TB_JSON_EACH_MEMBER (property, tb_json_get(schema, "properties")) {
        const char *name = tb_pool_copy(pool, property->key).ptr;
        if (tb_map_get(seen, name))
            continue;
        tb_map_add(seen, (char *)name);
        tb_json_add_member(out, property);
    }
}

static void add_all_properties(tb_buf_t *out, const tb_json_t *root, tb_pool_t *pool) {
    tb_map_t seen = {0};
    add_properties(out, root, pool, &seen);
    TB_JSON_EACH_MEMBER (member, root)
        if (is_combinator(member->key))
            TB_JSON_EACH_ITEM (branch, member)
                add_properties(out, branch, pool, &seen);
    tb_map_clear(&seen);
}

static void add_rewritten_members(tb_buf_t *out, const tb_json_t *root, tb_pool_t *pool,
                                  tb_buf_t *left_out) {
    tb_json_add_cstring(out, "type", "object");
    TB_JSON_IN_OBJECT (out, "properties")
        add_all_properties(out, root, pool);
    TB_JSON_EACH_MEMBER (member, root)
        if (!tb_str_is(member->key, "type") && !tb_str_is(member->key, "properties") &&
            !has_wrong_type(member))
            tb_json_add_member(is_refused_at_root(member->key) ? left_out : out, member);
}

static void make_root_plain(tb_pool_t *pool, tb_tool_t *tool, tb_schema_rules_t rules) {
    const tb_json_t *root =
        tb_json_read_stored(pool, tool->parameters, SCHEMA_DEPTH, &(tb_err_t){0});
    if (has_plain_root(root, rules))
        return;
    tb_buf_t out = {0}, left_out = {0};
    TB_JSON_DOCUMENT (&out)
        add_rewritten_members(&out, root, pool, &left_out);
    tool->parameters = tb_pool_copy(pool, tb_buf_str(&out));
    if (left_out.len > 0)
        tool->description =
            tb_pool_printf(pool, "%.*s\nThe input must also match this schema: {%.*s}",
                           TB_FMT(tool->description), TB_FMT(tb_buf_str(&left_out)));
    tb_buf_free(&out);
    tb_buf_free(&left_out);
}

static void move_description(tb_pool_t *pool, tb_tool_t *tool, size_t max) {
    const tb_json_t *root = tb_json_read_stored(pool, tool->parameters, 1, &(tb_err_t){0});
    tb_str_t rest = tool->description;
    tool->description = tb_utf8_cut(rest, max);
    rest = tb_str_skip(rest, tool->description.len);
    const tb_str_t own = tb_json_get_string(root, "description");
    tb_buf_t out = {0};
    TB_JSON_DOCUMENT (&out) {
        tb_json_add_string(&out, "description",
                           tb_pool_printf(pool, "The tool's description goes on: %.*s%s%.*s",
                                          TB_FMT(rest), own.len > 0 ? "\n" : "", TB_FMT(own)));
        TB_JSON_EACH_MEMBER (member, root)
            if (!tb_str_is(member->key, "description"))
                tb_json_add_member(&out, member);
    }
    tool->parameters = tb_pool_copy(pool, tb_buf_str(&out));
    tb_buf_free(&out);
}

tb_tool_t tb_schema_adapt(tb_pool_t *pool, const tb_tool_t *tool, tb_tool_rules_t rules,
                          tb_property_names_t *names) {
    if (rules.is_simple) {
        rules.description_max = TB_SIMPLE_DESCRIPTION_MAX;
        /* Step 4 renames properties itself, after it has followed the references to them. */
        rules.schema.property_names = TB_ANY_NAMES;
    }
    tb_tool_t sent = *tool;
    make_root_plain(pool, &sent, rules.schema);
    if (rules.description_max > 0 && sent.description.len > rules.description_max)
        move_description(pool, &sent, rules.description_max);
    sent.parameters = tb_schema_repair(pool, sent.parameters, rules.schema, names);
    if (rules.is_simple)
        sent.parameters = tb_schema_simplify(pool, sent.parameters, names);
    return sent;
}
