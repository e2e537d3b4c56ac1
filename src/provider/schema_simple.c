#include "provider/schema_simple.h"

#include "core/utf8.h"
#include "provider/schema_ref.h"
#include "provider/schema_repair.h"
#include "json/json.h"

#define DEPTH_MAX 10 /* Of objects and arrays inside each other. */
#define REFS_MAX 4   /* That are followed on the way from the root to any one schema. */
#define COPIED_MAX (256 * TB_KIB) /* The size of all that a tool's references point to. */
#define PARTS_MAX 16
#define ANY_VALUE "{\"type\":\"string\"}" /* What a value with no schema gets. */

typedef struct {
    tb_pool_t *pool;
    tb_property_names_t *names;
    tb_schema_refs_t refs;
    size_t copied;
    tb_buf_t out;
} simplifier_t;

/* The schemas that describe one value: its own, and those that its "$ref", "allOf" and choices lead
 * to. Where several have a keyword, the first counts. */
typedef struct {
    const tb_json_t *parts[PARTS_MAX];
    size_t count;
    size_t depth, refs; /* On the way from the root. */
    tb_buf_t removed;   /* The members that the result does not express, without braces. */
} value_t;

static bool is_null_type(const tb_json_t *name) {
    return tb_str_is(tb_json_string(name), "null");
}

/* NOLINTBEGIN(misc-no-recursion): within PARTS_MAX and DEPTH_MAX. */

static bool add_part(simplifier_t *s, value_t *value, const tb_json_t *schema);

/* Each of these three returns whether the value's parts now say all that `keyword` does. */
static bool follow_ref(simplifier_t *s, value_t *value, const tb_json_t *keyword) {
    const tb_json_t *target = tb_schema_ref_find(&s->refs, tb_json_string(keyword));
    if (!target)
        return false;
    if (value->refs == REFS_MAX || s->copied + target->span.len > COPIED_MAX) {
        /* An object that is not described further must still be taken for an object. */
        value->depth = DEPTH_MAX;
        if (s->copied <= 2 * COPIED_MAX && value->count < PARTS_MAX) {
            s->copied += target->span.len;
            value->parts[value->count++] = target;
        }
        return false;
    }
    value->refs++;
    s->copied += target->span.len;
    return add_part(s, value, target);
}

static bool follow_all(simplifier_t *s, value_t *value, const tb_json_t *keyword) {
    bool has_all = true;
    TB_JSON_EACH_ITEM (branch, keyword)
        has_all = add_part(s, value, branch) && has_all;
    return has_all;
}

static bool follow_first_choice(simplifier_t *s, value_t *value, const tb_json_t *keyword) {
    TB_JSON_EACH_ITEM (branch, keyword)
        if (!is_null_type(tb_json_get(branch, "type")))
            return add_part(s, value, branch) && keyword->length == 1;
    return false;
}

static bool add_part(simplifier_t *s, value_t *value, const tb_json_t *schema) {
    if (value->count == PARTS_MAX)
        return false;
    value->parts[value->count++] = schema;
    TB_JSON_EACH_MEMBER (member, schema) {
        bool is_expressed = true;
        if (tb_str_is(member->key, "$ref"))
            is_expressed = follow_ref(s, value, member);
        else if (tb_str_is(member->key, "allOf"))
            is_expressed = follow_all(s, value, member);
        else if (tb_str_is(member->key, "anyOf") || tb_str_is(member->key, "oneOf"))
            is_expressed = follow_first_choice(s, value, member);
        if (!is_expressed)
            tb_json_add_member(&value->removed, member);
    }
    return true;
}

static const tb_json_t *find(const value_t *value, const char *keyword) {
    const tb_json_t *found = NULL;
    for (size_t i = 0; i < value->count && !found; i++)
        found = tb_json_get(value->parts[i], keyword);
    return found;
}

static const char *choose_type(const value_t *value) {
    const tb_json_t *name = find(value, "type");
    if (tb_json_is(name, TB_JSON_ARRAY))
        for (name = name->first; is_null_type(name);)
            name = name->next;
    const char *type = tb_schema_type_name(tb_json_string(name));
    if (type && strcmp(type, "null") != 0)
        return type;
    if (find(value, "properties") || find(value, "additionalProperties"))
        return "object";
    if (find(value, "items") || find(value, "prefixItems"))
        return "array";
    const tb_json_t *example = tb_json_first_item(find(value, "enum"));
    static const char *const by_json_type[TB_JSON_OBJECT + 1] = {[TB_JSON_BOOL] = "boolean",
                                                                 [TB_JSON_NUMBER] = "number",
                                                                 [TB_JSON_ARRAY] = "array",
                                                                 [TB_JSON_OBJECT] = "object"};
    type = by_json_type[tb_json_type(example ? example : find(value, "const"))];
    return type ? type : "string";
}

static bool is_string_enum(const tb_json_t *list) {
    TB_JSON_EACH_ITEM (item, list)
        if (tb_json_string(item).len == 0)
            return false;
    return tb_json_item_count(list) > 0;
}

static void put_schema(simplifier_t *s, const tb_json_t *schema, size_t depth, size_t refs);

static void put_object_members(simplifier_t *s, const value_t *value) {
    tb_map_t unlisted = {0}; /* The properties that "required" does not name yet. */
    TB_JSON_IN_OBJECT (&s->out, "properties") {
        for (size_t i = 0; i < value->count && value->depth < DEPTH_MAX; i++) {
            TB_JSON_EACH_MEMBER (property, tb_json_get(value->parts[i], "properties")) {
                const char *name = tb_pool_copy(s->pool, property->key).ptr;
                if (tb_map_get(&unlisted, name))
                    continue;
                tb_map_add(&unlisted, (char *)name);
                tb_json_add_key(&s->out,
                                tb_property_names_add(s->names, property->key, TB_STRICTEST_NAMES));
                put_schema(s, property, value->depth + 1, value->refs);
            }
        }
    }
    tb_buf_t required = {0};
    for (size_t i = 0; i < value->count; i++) {
        TB_JSON_EACH_ITEM (item, tb_json_get(value->parts[i], "required")) {
            const char *name =
                tb_map_get(&unlisted, tb_pool_copy(s->pool, tb_json_string(item)).ptr);
            if (!name)
                continue;
            tb_map_remove(&unlisted, name);
            tb_json_add_string(&required, NULL,
                               tb_property_names_add(s->names, tb_str(name), TB_STRICTEST_NAMES));
        }
    }
    if (required.len > 0)
        TB_JSON_IN_ARRAY (&s->out, "required")
            tb_buf_add(&s->out, tb_buf_str(&required));
    tb_buf_free(&required);
    tb_map_clear(&unlisted);
}

static bool needs_note(const value_t *value, const char *type, const tb_json_t *member) {
    /* add_part has dealt with the first four. The others say nothing about the value. */
    static const char *const silent[] = {"$ref",     "allOf",       "anyOf",       "oneOf",
                                         "$schema",  "$id",         "$defs",       "title",
                                         "$comment", "definitions", "description", NULL};
    if (tb_str_is(member->key, "properties") && member->length == 0)
        return false;
    if (tb_str_is(member->key, "type"))
        return !tb_str_is(tb_json_string(member), type);
    if (tb_str_is(member->key, "enum"))
        return strcmp(type, "string") != 0 || !is_string_enum(member);
    if (tb_str_is(member->key, "properties") || tb_str_is(member->key, "required"))
        return strcmp(type, "object") != 0 || value->depth == DEPTH_MAX;
    if (tb_str_is(member->key, "items"))
        return strcmp(type, "array") != 0 ||
               (value->depth == DEPTH_MAX && !tb_str_is(member->span, ANY_VALUE));
    return !tb_str_is_one_of(member->key, silent);
}

/* If the two do not fit, the schema's own text keeps at least half of the room. */
static void put_description(simplifier_t *s, value_t *value, const char *type) {
    for (size_t i = 0; i < value->count; i++)
        TB_JSON_EACH_MEMBER (member, value->parts[i])
            if (needs_note(value, type, member))
                tb_json_add_member(&value->removed, member);
    const size_t max = TB_SIMPLE_DESCRIPTION_MAX;
    tb_str_t text = tb_json_string(find(value, "description"));
    if (value->removed.len > 0) {
        const tb_str_t note =
            tb_pool_printf(s->pool, "%s" TB_SCHEMA_NOTE "{%.*s}", text.len > 0 ? "\n" : "",
                           TB_FMT(tb_utf8_cut(tb_buf_str(&value->removed), max)));
        text = tb_utf8_cut(text, note.len < max / 2 ? max - note.len : max / 2);
        text = tb_pool_printf(s->pool, "%.*s%s", TB_FMT(text), note.ptr);
    }
    tb_json_add_optional(&s->out, "description", tb_utf8_cut(text, max));
}

static void put_schema(simplifier_t *s, const tb_json_t *schema, size_t depth, size_t refs) {
    value_t value = {.depth = depth, .refs = refs};
    add_part(s, &value, schema);
    const char *type = choose_type(&value);
    TB_JSON_IN_OBJECT (&s->out, NULL) {
        tb_json_add_cstring(&s->out, "type", type);
        put_description(s, &value, type);
        if (strcmp(type, "object") == 0) {
            put_object_members(s, &value);
        } else if (strcmp(type, "array") == 0) {
            const tb_json_t *first = tb_json_first_item(find(&value, "prefixItems"));
            const tb_json_t *items = first ? first : find(&value, "items");
            const bool is_last = value.depth == DEPTH_MAX;
            tb_json_add_key(&s->out, TB_STR("items"));
            put_schema(s, is_last ? NULL : items, value.depth + !is_last, value.refs);
        } else if (strcmp(type, "string") == 0 && is_string_enum(find(&value, "enum"))) {
            tb_json_add_raw(&s->out, "enum", find(&value, "enum")->span);
        }
    }
    tb_buf_free(&value.removed);
}

/* NOLINTEND(misc-no-recursion) */

tb_str_t tb_schema_simplify(tb_pool_t *pool, tb_str_t schema, tb_property_names_t *names) {
    simplifier_t s = {tb_pool_new(), .names = names};
    const tb_json_t *root = tb_json_read_stored(s.pool, schema, TB_JSON_DEPTH_MAX, &(tb_err_t){0});
    s.refs = (tb_schema_refs_t){s.pool, .root = root};
    put_schema(&s, root, 0, 0);
    const tb_str_t simple = tb_pool_copy(pool, tb_buf_str(&s.out));
    tb_buf_free(&s.out);
    tb_pool_free(s.pool);
    return simple;
}
