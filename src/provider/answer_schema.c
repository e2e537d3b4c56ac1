#include "provider/answer_schema.h"

#include "provider/encode.h"
#include "provider/schema_pattern.h"

#define LIST(...) ((const char *const[]){__VA_ARGS__, NULL})

static const char *const schema_maps[] = {"properties", "$defs", "definitions", NULL};
static const char *const common_keywords[] = {"type",  "enum",        "const",    "$ref",
                                              "title", "description", "required", NULL};

/* NULL if it is deeper than TB_JSON_DEPTH_MAX, which bounds the recursion in this file. */
static const tb_json_t *read_schema(tb_pool_t *pool, tb_str_t schema) {
    static const tb_json_rules_t rules = {.max_depth = TB_JSON_DEPTH_MAX,
                                          .max_values = TB_JSON_VALUES_MAX};
    return tb_json_read_with(pool, schema, &rules, &(tb_err_t){0});
}

static bool has_string(const tb_json_t *list, tb_str_t wanted) {
    TB_JSON_EACH_ITEM (item, list)
        if (tb_str_eq(tb_json_string(item), wanted))
            return true;
    return false;
}

static bool has_type(const tb_json_t *schema, const char *name) {
    const tb_json_t *type = tb_json_get(schema, "type");
    return tb_str_is(tb_json_string(type), name) || has_string(type, tb_str(name));
}

static bool is_object(const tb_json_t *schema) {
    return has_type(schema, "object") || tb_json_get(schema, "properties");
}

static bool is_closed(const tb_json_t *schema) {
    return tb_str_is(tb_json_get_span(schema, "additionalProperties"), "false");
}

/* Whether both providers take this keyword, which holds no schema. */
static bool is_common(const tb_json_t *member) {
    if (tb_str_is(member->key, "format"))
        return tb_str_is_one_of(tb_json_string(member),
                                LIST("date-time", "time", "date", "duration", "email", "hostname",
                                     "ipv4", "ipv6", "uuid"));
    if (tb_str_is(member->key, "pattern"))
        return tb_schema_pattern_compiles(tb_json_string(member), true);
    return tb_str_is_one_of(member->key, common_keywords);
}

/* ---- Anthropic ---- */

static bool anthropic_takes(const tb_json_t *member) {
    return is_common(member) || tb_str_is(member->key, "default") ||
           (tb_str_is(member->key, "format") && tb_str_is(tb_json_string(member), "uri")) ||
           (tb_str_is(member->key, "minItems") && tb_json_number(member) <= 1);
}

static void put_description(tb_translation_t *tr, tb_buf_t *out, tb_str_t own, tb_str_t moved) {
    if (moved.len == 0) {
        tb_json_add_optional(out, "description", own);
        return;
    }
    tb_encode_note(tr, "the model reads all of the schema, but its provider enforces only a part");
    tb_json_add_string(out, "description",
                       tb_pool_printf(tr->pool, "%.*s%s" TB_SCHEMA_NOTE "{%.*s}", TB_FMT(own),
                                      own.len > 0 ? "\n" : "", TB_FMT(moved)));
}

static void put_closed(tb_translation_t *tr, tb_buf_t *out, const tb_json_t *schema);

/* Returns false if `member` holds no schemas that Anthropic reads.
 * NOLINTNEXTLINE(misc-no-recursion) */
static bool put_inner(tb_translation_t *tr, tb_buf_t *out, const tb_json_t *schema,
                      const tb_json_t *member) {
    const bool is_choice = tb_str_is(member->key, "anyOf") ||
                           (tb_str_is(member->key, "oneOf") && !tb_json_get(schema, "anyOf"));
    if (tb_str_is_one_of(member->key, schema_maps)) {
        tb_json_add_key(out, member->key);
        TB_JSON_IN_OBJECT (out, NULL) {
            TB_JSON_EACH_MEMBER (inner, member) {
                tb_json_add_key(out, inner->key);
                put_closed(tr, out, inner);
            }
        }
    } else if ((is_choice && !tb_json_get(schema, "type")) || tb_str_is(member->key, "allOf")) {
        TB_JSON_IN_ARRAY (out, is_choice ? "anyOf" : "allOf")
            TB_JSON_EACH_ITEM (inner, member)
                put_closed(tr, out, inner);
    } else if (tb_str_is(member->key, "items") && member->type == TB_JSON_OBJECT) {
        tb_json_add_key(out, member->key);
        put_closed(tr, out, member);
    } else {
        return false;
    }
    return true;
}

/* NOLINTNEXTLINE(misc-no-recursion) */
static void put_closed(tb_translation_t *tr, tb_buf_t *out, const tb_json_t *schema) {
    if (schema->type != TB_JSON_OBJECT) {
        tb_json_add_raw(out, NULL, schema->span);
        return;
    }
    if (is_object(schema) && !is_closed(schema) &&
        !tb_json_first_member(tb_json_get(schema, "properties")))
        tb_encode_refuse(tr, "this model needs the properties of each object in the answer's "
                             "schema; list them, or use another model");
    tb_buf_t moved = {0};
    TB_JSON_IN_OBJECT (out, NULL) {
        TB_JSON_EACH_MEMBER (member, schema) {
            if (!tb_str_is_one_of(member->key, LIST("description", "additionalProperties",
                                                    "$schema", "$id", "$comment")) &&
                !put_inner(tr, out, schema, member))
                tb_json_add_member(anthropic_takes(member) ? out : &moved, member);
        }
        if (is_object(schema))
            tb_json_add_bool(out, "additionalProperties", false);
        put_description(tr, out, tb_json_get_string(schema, "description"), tb_buf_str(&moved));
    }
    tb_buf_free(&moved);
}

tb_str_t tb_answer_schema_close(tb_translation_t *tr, tb_str_t schema) {
    tb_pool_t *scratch = tb_pool_new();
    const tb_json_t *root = read_schema(scratch, schema);
    tb_buf_t out = {0};
    if (root)
        put_closed(tr, &out, root);
    const tb_str_t closed = tb_pool_copy(tr->pool, root ? tb_buf_str(&out) : schema);
    tb_buf_free(&out);
    tb_pool_free(scratch);
    return closed;
}

/* ---- OpenAI ---- */

static bool requires_all(const tb_json_t *schema) {
    const tb_json_t *properties = tb_json_get(schema, "properties");
    return tb_json_is(properties, TB_JSON_OBJECT) &&
           tb_json_item_count(tb_json_get(schema, "required")) == properties->length;
}

/* NOLINTNEXTLINE(misc-no-recursion) */
static bool is_strict(const tb_json_t *schema) {
    const bool has_kind =
        tb_json_get(schema, "type") || tb_json_get(schema, "anyOf") || tb_json_get(schema, "$ref");
    if (!has_kind || (is_object(schema) && !(is_closed(schema) && requires_all(schema))) ||
        (has_type(schema, "array") && !tb_json_get(schema, "items")))
        return false;
    bool ok = true;
    TB_JSON_EACH_MEMBER (member, schema) {
        if (tb_str_is_one_of(member->key, schema_maps))
            TB_JSON_EACH_MEMBER (inner, member)
                ok = ok && is_strict(inner);
        else if (tb_str_is(member->key, "anyOf"))
            TB_JSON_EACH_ITEM (inner, member)
                ok = ok && is_strict(inner);
        else if (tb_str_is(member->key, "items"))
            ok = ok && is_strict(member);
        else
            ok = ok &&
                 (is_common(member) ||
                  tb_str_is_one_of(member->key,
                                   LIST("additionalProperties", "$schema", "minimum", "maximum",
                                        "exclusiveMinimum", "exclusiveMaximum", "multipleOf",
                                        "minItems", "maxItems", "minLength", "maxLength")));
    }
    return ok;
}

bool tb_answer_schema_is_strict(tb_translation_t *tr, tb_str_t schema) {
    tb_pool_t *scratch = tb_pool_new();
    const tb_json_t *root = read_schema(scratch, schema);
    const bool ok = is_object(root) && is_strict(root);
    tb_pool_free(scratch);
    if (!ok)
        tb_encode_note(tr, "the provider may not enforce the schema; make each object's properties "
                           "required, and set additionalProperties to false");
    return ok;
}
