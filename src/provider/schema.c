#include "provider/schema.h"

#include "core/map.h"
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

static bool has_plain_root(const tb_json_t *root) {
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

void tb_schema_put(tb_buf_t *out, const char *key, tb_str_t schema, tb_buf_t *left_out) {
    tb_pool_t *pool = tb_pool_new();
    tb_err_t ignored;
    const tb_json_t *root = tb_json_read_stored(pool, schema, SCHEMA_DEPTH, &ignored);
    if (has_plain_root(root)) {
        tb_json_add_raw(out, key, schema);
    } else {
        TB_JSON_IN_OBJECT (out, key)
            add_rewritten_members(out, root, pool, left_out);
    }
    tb_pool_free(pool);
}
