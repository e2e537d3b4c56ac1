#include "provider/schema_repair.h"

#include "provider/schema_pattern.h"
#include "provider/schema_ref.h"
#include "json/edit.h"
#include "json/json.h"

typedef struct {
    tb_pool_t *pool;
    tb_schema_rules_t rules;
    tb_property_names_t *names;
    tb_schema_refs_t refs;
    tb_json_edits_t edits;
} repairer_t;

/* Repairs `value`, a member of `schema`. Returns false if the member must go. */
typedef bool check_t(repairer_t *r, const tb_json_t *schema, const tb_json_t *value);

static void repair_schema(repairer_t *r, const tb_json_t *schema);

/* ---- Helpers ---- */

/* Moves the bytes of `buf` into the pool. */
static tb_str_t keep(repairer_t *r, tb_buf_t *buf) {
    const tb_str_t text = tb_pool_copy(r->pool, tb_buf_str(buf));
    tb_buf_free(buf);
    return text;
}

static tb_str_t quoted(repairer_t *r, tb_str_t text) {
    tb_buf_t json = {0};
    tb_json_quote(&json, text);
    return keep(r, &json);
}

/* Gives `object` the member, in place of the one that it may have. */
static void set_member(repairer_t *r, const tb_json_t *object, const char *key, tb_str_t json) {
    const tb_json_t *old = tb_json_get(object, key);
    if (old)
        tb_json_edit_replace(&r->edits, old, json);
    else
        tb_json_edit_add(&r->edits, object, tb_str(key), json);
}

static bool is_first_time(repairer_t *r, tb_map_t *seen, tb_str_t name) {
    const char *copy = tb_pool_copy(r->pool, name).ptr;
    if (tb_map_get(seen, copy))
        return false;
    tb_map_add(seen, (char *)copy);
    return true;
}

/* Of the members with one key, only the last stays, which is the one that parsers read. */
static const tb_json_t **distinct_members(repairer_t *r, const tb_json_t *object, size_t *count) {
    const tb_json_t **members = tb_json_distinct_members(r->pool, object, count);
    if (*count == object->length)
        return members;
    tb_map_t seen = {0};
    const tb_json_t **all = TB_NEW(r->pool, const tb_json_t *, object->length);
    size_t at = 0;
    TB_JSON_EACH_MEMBER (member, object)
        all[at++] = member;
    while (at-- > 0)
        if (!is_first_time(r, &seen, all[at]->key))
            tb_json_edit_remove(&r->edits, all[at]);
    tb_map_clear(&seen);
    return members;
}

static bool is_schema(const tb_json_t *value) {
    return tb_json_is(value, TB_JSON_OBJECT) || tb_json_is(value, TB_JSON_BOOL);
}

/* ---- Types ---- */

const char *tb_schema_type_name(tb_str_t name) {
    static const char *const spellings[][6] = {
        {"string", "str", "text"},
        {"integer", "int", "long", "int32", "int64"},
        {"number", "float", "double", "decimal"},
        {"boolean", "bool"},
        {"array", "list", "tuple"},
        {"object", "dict", "map"},
        {"null", "none"},
    };
    for (size_t type = 0; type < TB_COUNT(spellings); type++)
        for (const char *const *word = spellings[type]; *word; word++)
            if (tb_str_eq_any_case(name, tb_str(*word)))
                return spellings[type][0];
    return NULL;
}

static const char *type_of(const tb_json_t *name) {
    return tb_json_is(name, TB_JSON_NULL) ? "null" : tb_schema_type_name(tb_json_string(name));
}

static bool repair_type_name(repairer_t *r, const tb_json_t *name) {
    const char *type = type_of(name);
    if (type && !tb_str_is(tb_json_string(name), type))
        tb_json_edit_replace(&r->edits, name, quoted(r, tb_str(type)));
    return type != NULL;
}

static bool check_type(repairer_t *r, const tb_json_t *schema, const tb_json_t *value) {
    (void)schema;
    if (!tb_json_is(value, TB_JSON_ARRAY))
        return repair_type_name(r, value);
    bool is_valid = value->length > 0;
    tb_map_t seen = {0};
    TB_JSON_EACH_ITEM (name, value) {
        is_valid = is_valid && repair_type_name(r, name);
        if (is_valid && !is_first_time(r, &seen, tb_str(type_of(name))))
            tb_json_edit_remove(&r->edits, name);
    }
    tb_map_clear(&seen);
    return is_valid;
}

static bool may_be_array(const tb_json_t *schema) {
    const tb_json_t *type = tb_json_get(schema, "type");
    bool found = tb_str_is(tb_str(type_of(type)), "array");
    TB_JSON_EACH_ITEM (name, type)
        found = found || tb_str_is(tb_str(type_of(name)), "array");
    return found;
}

/* ---- Keywords that hold schemas ---- */

/* NOLINTBEGIN(misc-no-recursion): no deeper than TB_JSON_DEPTH_MAX. */

/* For a place that must have a schema. People write a type's name or a description there. */
static void make_schema(repairer_t *r, const tb_json_t *value) {
    if (is_schema(value)) {
        repair_schema(r, value);
        return;
    }
    const char *type = tb_schema_type_name(tb_json_string(value));
    tb_buf_t json = {0};
    TB_JSON_DOCUMENT (&json) {
        if (type)
            tb_json_add_cstring(&json, "type", type);
        else if (value->type != TB_JSON_NULL)
            tb_json_add_string(&json, "description",
                               value->type == TB_JSON_STRING ? value->string : value->span);
    }
    tb_json_edit_replace(&r->edits, value, keep(r, &json));
}

static bool check_schema(repairer_t *r, const tb_json_t *schema, const tb_json_t *value) {
    (void)schema;
    if (!is_schema(value) && !type_of(value))
        return false;
    make_schema(r, value);
    return true;
}

static bool check_list(repairer_t *r, const tb_json_t *schema, const tb_json_t *value) {
    (void)schema;
    TB_JSON_EACH_ITEM (item, value)
        make_schema(r, item);
    return tb_json_item_count(value) > 0;
}

static bool check_items(repairer_t *r, const tb_json_t *schema, const tb_json_t *value) {
    if (!tb_json_is(value, TB_JSON_ARRAY))
        return check_schema(r, schema, value);
    if (tb_json_get(schema, "prefixItems") || !check_list(r, schema, value))
        return false;
    tb_json_edit_rename(&r->edits, value, TB_STR("prefixItems"));
    return true;
}

static bool check_map(repairer_t *r, const tb_json_t *schema, const tb_json_t *value) {
    (void)schema;
    if (!tb_json_is(value, TB_JSON_OBJECT))
        return false;
    size_t count;
    const tb_json_t **members = distinct_members(r, value, &count);
    for (size_t i = 0; i < count; i++)
        make_schema(r, members[i]);
    return true;
}

static bool check_properties(repairer_t *r, const tb_json_t *schema, const tb_json_t *value) {
    TB_JSON_EACH_MEMBER (property, value) {
        const tb_str_t sent =
            tb_property_names_add(r->names, property->key, r->rules.property_names);
        if (!tb_str_eq(sent, property->key))
            tb_json_edit_rename(&r->edits, property, sent);
    }
    return check_map(r, schema, value);
}

static bool check_pattern_map(repairer_t *r, const tb_json_t *schema, const tb_json_t *value) {
    TB_JSON_EACH_MEMBER (member, value)
        if (!tb_schema_pattern_compiles(member->key, r->rules.has_openai_checks))
            return false;
    return check_map(r, schema, value);
}

/* NOLINTEND(misc-no-recursion) */

/* ---- Keywords that hold plain values ---- */

static bool check_pattern(repairer_t *r, const tb_json_t *schema, const tb_json_t *value) {
    (void)schema;
    return value->type == TB_JSON_STRING &&
           tb_schema_pattern_compiles(value->string, r->rules.has_openai_checks);
}

static bool check_ref(repairer_t *r, const tb_json_t *schema, const tb_json_t *value) {
    const tb_json_t *target = tb_schema_ref_find(&r->refs, tb_json_string(value));
    return target && target != schema;
}

/* In draft 4 this is a flag, and the number is that of "minimum" or "maximum". */
static bool check_exclusive(repairer_t *r, const tb_json_t *schema, const tb_json_t *value) {
    const bool is_lower = tb_str_is(value->key, "exclusiveMinimum");
    const tb_json_t *bound = tb_json_get(schema, is_lower ? "minimum" : "maximum");
    if (value->type != TB_JSON_BOOL)
        return value->type == TB_JSON_NUMBER;
    if (tb_json_is_true(value) && tb_json_is(bound, TB_JSON_NUMBER))
        tb_json_edit_replace(&r->edits, value, bound->span);
    else
        tb_json_edit_remove(&r->edits, value);
    return true;
}

static bool is_count(const tb_json_t *value) {
    const double number = tb_json_number(value);
    return value->type == TB_JSON_NUMBER && number >= 0 &&
           (number >= (double)INT64_MAX || number == (double)(int64_t)number);
}

static bool is_positive(const tb_json_t *value) {
    return tb_json_number(value) > 0;
}

static bool has_items(const tb_json_t *value) {
    return tb_json_item_count(value) > 0;
}

/* What stays of a schema is in today's forms, which drafts 3 and 4 do not allow. */
static bool is_recent_draft(const tb_json_t *value) {
    const tb_str_t uri = tb_json_string(value);
    return uri.len > 0 && !tb_str_has(uri, "draft-03") && !tb_str_has(uri, "draft-04");
}

static bool has_no_fragment(const tb_json_t *value) {
    tb_str_t uri = tb_json_string(value);
    tb_str_take_end(&uri, "#");
    return value->type == TB_JSON_STRING && !tb_str_has(uri, "#");
}

/* Each row has one of `type`, `is_valid` and `check`. */
static const struct keyword {
    const char *name;
    tb_json_type_t type;
    bool (*is_valid)(const tb_json_t *value);
    check_t *check;
} keywords[] = {
    {"type", .check = check_type},
    {"description", .type = TB_JSON_STRING},
    {"properties", .check = check_properties},
    {"required", .type = TB_JSON_ARRAY},
    {"items", .check = check_items},
    {"enum", .is_valid = has_items},
    {"$comment", .type = TB_JSON_STRING},
    {"$defs", .check = check_map},
    {"$id", .is_valid = has_no_fragment},
    {"$ref", .check = check_ref},
    {"$schema", .is_valid = is_recent_draft},
    {"additionalItems", .check = check_schema},
    {"additionalProperties", .check = check_schema},
    {"allOf", .check = check_list},
    {"anyOf", .check = check_list},
    {"contains", .check = check_schema},
    {"contentEncoding", .type = TB_JSON_STRING},
    {"contentMediaType", .type = TB_JSON_STRING},
    {"definitions", .check = check_map},
    {"dependencies", .type = TB_JSON_OBJECT},
    {"dependentRequired", .type = TB_JSON_OBJECT},
    {"dependentSchemas", .check = check_map},
    {"deprecated", .type = TB_JSON_BOOL},
    {"else", .check = check_schema},
    {"examples", .type = TB_JSON_ARRAY},
    {"exclusiveMaximum", .check = check_exclusive},
    {"exclusiveMinimum", .check = check_exclusive},
    {"format", .type = TB_JSON_STRING},
    {"if", .check = check_schema},
    {"maxContains", .is_valid = is_count},
    {"maxItems", .is_valid = is_count},
    {"maxLength", .is_valid = is_count},
    {"maxProperties", .is_valid = is_count},
    {"maximum", .type = TB_JSON_NUMBER},
    {"minContains", .is_valid = is_count},
    {"minItems", .is_valid = is_count},
    {"minLength", .is_valid = is_count},
    {"minProperties", .is_valid = is_count},
    {"minimum", .type = TB_JSON_NUMBER},
    {"multipleOf", .is_valid = is_positive},
    {"not", .check = check_schema},
    {"oneOf", .check = check_list},
    {"pattern", .check = check_pattern},
    {"patternProperties", .check = check_pattern_map},
    {"prefixItems", .check = check_list},
    {"propertyNames", .check = check_schema},
    {"readOnly", .type = TB_JSON_BOOL},
    {"then", .check = check_schema},
    {"title", .type = TB_JSON_STRING},
    {"unevaluatedItems", .check = check_schema},
    {"unevaluatedProperties", .check = check_schema},
    {"uniqueItems", .type = TB_JSON_BOOL},
    {"writeOnly", .type = TB_JSON_BOOL},
};

/* ---- A whole schema ---- */

static bool may_stay(repairer_t *r, const tb_json_t *schema, const tb_json_t *member) {
    for (const struct keyword *row = keywords; row < keywords + TB_COUNT(keywords); row++) {
        if (!tb_str_is(member->key, row->name))
            continue;
        if (member->type == TB_JSON_NULL)
            return false;
        if (row->check)
            return row->check(r, schema, member);
        return row->is_valid ? row->is_valid(member) : member->type == row->type;
    }
    return true;
}

static bool is_worth_a_note(const tb_json_t *member) {
    static const char *const empty[] = {"null", "[]", "{}", "\"\"", NULL};
    return !tb_str_is_one_of(member->span, empty) && !tb_str_is(member->key, "$schema") &&
           !tb_str_is(member->key, "$id") &&
           !(tb_str_is(member->key, "required") && member->type == TB_JSON_BOOL);
}

/* Returns whether the name is in `list` as it was given. */
static bool add_required(repairer_t *r, tb_buf_t *list, tb_map_t *seen, tb_str_t name) {
    if (!is_first_time(r, seen, name))
        return false;
    const tb_str_t sent = tb_property_names_add(r->names, name, r->rules.property_names);
    tb_json_add_string(list, NULL, sent);
    return tb_str_eq(sent, name);
}

/* The list gets each name once, with those of the properties that say "required":true. */
static void repair_required(repairer_t *r, const tb_json_t *schema) {
    bool has_changed = false;
    tb_map_t seen = {0};
    tb_buf_t list = {0};
    TB_JSON_IN_ARRAY (&list, NULL) {
        TB_JSON_EACH_ITEM (name, tb_json_get(schema, "required"))
            if (name->type != TB_JSON_STRING || !add_required(r, &list, &seen, name->string))
                has_changed = true;
        TB_JSON_EACH_MEMBER (property, tb_json_get(schema, "properties")) {
            if (tb_json_get_bool(property, "required")) {
                add_required(r, &list, &seen, property->key);
                has_changed = true;
            }
        }
    }
    if (has_changed)
        set_member(r, schema, "required", keep(r, &list));
    tb_buf_free(&list);
    tb_map_clear(&seen);
}

static void add_missing_items(repairer_t *r, const tb_json_t *schema) {
    const tb_json_t *items = tb_json_get_given(schema, "items");
    if (!may_be_array(schema) || tb_json_is(items, TB_JSON_OBJECT) || type_of(items))
        return;
    if (has_items(items) && !tb_json_get(schema, "prefixItems"))
        tb_json_edit_add(&r->edits, schema, TB_STR("items"), TB_STR("{}"));
    else
        set_member(r, schema, "items", TB_STR("{}"));
}

static void add_note(repairer_t *r, const tb_json_t *schema, tb_str_t removed) {
    const tb_str_t old = tb_json_get_string(schema, "description");
    const tb_str_t text = tb_pool_printf(r->pool, "%.*s%s" TB_SCHEMA_NOTE "{%.*s}", TB_FMT(old),
                                         old.len > 0 ? "\n" : "", TB_FMT(removed));
    set_member(r, schema, "description", quoted(r, text));
}

static void repair_schema(repairer_t *r, const tb_json_t *schema) {
    if (!tb_json_is(schema, TB_JSON_OBJECT))
        return;
    tb_buf_t removed = {0};
    size_t count;
    const tb_json_t **members = distinct_members(r, schema, &count);
    for (size_t i = 0; i < count; i++) {
        if (may_stay(r, schema, members[i]))
            continue;
        tb_json_edit_remove(&r->edits, members[i]);
        if (is_worth_a_note(members[i]))
            tb_json_add_member(&removed, members[i]);
    }
    repair_required(r, schema);
    if (r->rules.has_openai_checks)
        add_missing_items(r, schema);
    if (removed.len > 0)
        add_note(r, schema, tb_buf_str(&removed));
    tb_buf_free(&removed);
}

static tb_str_t repair_once(tb_pool_t *pool, tb_str_t schema, tb_schema_rules_t rules,
                            tb_property_names_t *names) {
    repairer_t r = {tb_pool_new(), rules, .names = names};
    /* A repair can add two levels. */
    const tb_json_t *root =
        tb_json_read_stored(r.pool, schema, TB_JSON_DEPTH_MAX + 2, &(tb_err_t){0});
    r.refs = (tb_schema_refs_t){r.pool, .root = root};
    repair_schema(&r, root);
    if (r.edits.count > 0)
        schema = tb_json_edits_finish(&r.edits, root, pool);
    tb_pool_free(r.pool);
    return schema;
}

tb_str_t tb_schema_repair(tb_pool_t *pool, tb_str_t schema, tb_schema_rules_t rules,
                          tb_property_names_t *names) {
    const tb_str_t repaired = repair_once(pool, schema, rules, names);
    /* The first pass may have moved what a "$ref" points to, or made a schema that needs more. */
    return repaired.ptr == schema.ptr ? schema : repair_once(pool, repaired, rules, names);
}
