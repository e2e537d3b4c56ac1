#include "provider/schema.h"

#include "json/json.h"

static bool is_combinator(tb_str_t key) {
    return tb_str_is(key, "oneOf") || tb_str_is(key, "anyOf") || tb_str_is(key, "allOf");
}

static bool is_refused_at_root(tb_str_t key) {
    return is_combinator(key) || tb_str_is(key, "enum") || tb_str_is(key, "not");
}

/* Some languages write an empty map as [], and an empty list as null or {}. */
static bool is_misshapen(tb_str_t key, tb_str_t value) {
    return (tb_str_is(key, "properties") && !tb_str_starts(value, "{")) ||
           (tb_str_is(key, "required") && !tb_str_starts(value, "["));
}

static bool has_plain_root(tb_str_t schema) {
    bool is_object = false;
    for (tb_str_t key, value; tb_json_next_member(&schema, &key, &value);) {
        if (is_refused_at_root(key) || is_misshapen(key, value))
            return false;
        if (tb_str_is(key, "type"))
            is_object = tb_str_is(value, "\"object\"");
    }
    return is_object;
}

static void put_member(tb_buf_t *out, tb_str_t key, tb_str_t value) {
    tb_json_put_comma(out);
    tb_buf_printf(out, "\"%.*s\":%.*s", TB_FMT(key), TB_FMT(value));
}

/* `seen` serves as a set of names. */
static void put_properties(tb_buf_t *out, tb_str_t schema, json_t *seen) {
    tb_str_t properties = tb_json_member(schema, "properties");
    if (!tb_str_starts(properties, "{"))
        return;
    for (tb_str_t key, value; tb_json_next_member(&properties, &key, &value);) {
        if (json_object_getn(seen, key.ptr, key.len))
            continue;
        json_object_setn_new_nocheck(seen, key.ptr, key.len, json_true());
        put_member(out, key, value);
    }
}

static void put_all_properties(tb_buf_t *out, tb_str_t schema) {
    json_t *seen = json_object();
    put_properties(out, schema, seen);
    for (tb_str_t key, branches; tb_json_next_member(&schema, &key, &branches);) {
        if (!is_combinator(key) || !tb_str_starts(branches, "["))
            continue;
        for (tb_str_t branch; tb_json_next_item(&branches, &branch);)
            put_properties(out, branch, seen);
    }
    json_decref(seen);
}

void tb_schema_put(tb_buf_t *out, tb_str_t schema, tb_buf_t *left_out) {
    if (has_plain_root(schema)) {
        tb_buf_add(out, schema);
        return;
    }
    tb_buf_puts(out, "{\"type\":\"object\",\"properties\":{");
    put_all_properties(out, schema);
    tb_buf_puts(out, "}");
    for (tb_str_t key, value; tb_json_next_member(&schema, &key, &value);)
        if (!tb_str_is(key, "type") && !tb_str_is(key, "properties") && !is_misshapen(key, value))
            put_member(is_refused_at_root(key) ? left_out : out, key, value);
    tb_buf_puts(out, "}");
}
