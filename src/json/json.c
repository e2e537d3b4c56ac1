#include "json/json.h"

#include "core/utf8.h"

#include <math.h>

/* Writes `value` as it was spelled, less the white space between its tokens.
 * NOLINTNEXTLINE(misc-no-recursion): no deeper than TB_JSON_DEPTH_MAX. */
static bool add_compact(tb_buf_t *out, const tb_json_t *value, tb_err_t *err) {
    if (value->key.len > 0 && memchr(value->key.ptr, '\0', value->key.len))
        return tb_fail(err, "not valid JSON for a provider (a key holds a NUL)");
    if (isinf(tb_json_number(value)))
        return tb_fail(err, "not valid JSON for a provider (a number is too large for a double)");
    /* An array or object is written up to its opening bracket here. */
    const bool has_children = value->type == TB_JSON_OBJECT || value->type == TB_JSON_ARRAY;
    tb_json_t start = *value;
    if (has_children)
        start.span.len = 1;
    if (value->key_span.len > 0)
        tb_json_add_member(out, &start);
    else
        tb_json_add_raw(out, NULL, start.span);
    if (!has_children)
        return true;
    for (const tb_json_t *child = value->first; child; child = child->next)
        if (!add_compact(out, child, err))
            return false;
    if (value->type == TB_JSON_OBJECT)
        tb_json_close_object(out);
    else
        tb_json_close_array(out);
    return true;
}

/* A copy in `pool`, with U+FFFD for each lone surrogate and each byte of bad UTF-8. */
static tb_str_t copy_as_unicode(tb_pool_t *pool, tb_str_t json) {
    tb_buf_t repaired = {0};
    for (size_t at; (at = tb_json_find_lone_surrogate(json)) < json.len;) {
        tb_buf_add(&repaired, (tb_str_t){json.ptr, at});
        tb_buf_puts(&repaired, TB_REPLACEMENT);
        json = tb_str_skip(json, at + TB_JSON_UNICODE_ESCAPE_LEN);
    }
    if (repaired.len > 0) {
        tb_buf_add(&repaired, json);
        json = tb_buf_str(&repaired);
    }
    json = tb_utf8_valid(json) ? tb_pool_copy(pool, json) : tb_utf8_repair(pool, json);
    tb_buf_free(&repaired);
    return json;
}

bool tb_json_object_text(tb_pool_t *pool, tb_str_t text, tb_str_t *object, tb_err_t *err) {
    static const tb_json_rules_t rules = {.max_depth = TB_JSON_DEPTH_MAX,
                                          .max_values = TB_JSON_VALUES_MAX};
    text = tb_str_trim(text);
    if (text.len == 0 || tb_str_is(text, "{}") || tb_str_is(text, "null") ||
        tb_str_is(text, "\"\"")) {
        *object = TB_STR("{}");
        return true;
    }
    tb_pool_t *tree_pool = tb_pool_new();
    const tb_json_t *value = tb_json_read_with(tree_pool, text, &rules, err);
    tb_buf_t compact = {0};
    const bool ok = value && (value->type == TB_JSON_OBJECT ? add_compact(&compact, value, err)
                                                            : tb_fail(err, "not a JSON object"));
    tb_pool_free(tree_pool);
    if (ok)
        *object = copy_as_unicode(pool, tb_buf_str(&compact));
    tb_buf_free(&compact);
    return ok;
}

/* NOLINTNEXTLINE(misc-no-recursion): no deeper than the reader's limit. */
bool tb_json_equal(tb_pool_t *pool, const tb_json_t *a, const tb_json_t *b) {
    if (!a || !b || a->type != b->type)
        return false;
    if (a->type == TB_JSON_NUMBER)
        return tb_json_number(a) == tb_json_number(b);
    if (a->type == TB_JSON_STRING)
        return tb_str_eq(a->string, b->string);
    if (a->type == TB_JSON_ARRAY) {
        bool same = a->length == b->length;
        for (a = a->first, b = b->first; same && a; a = a->next, b = b->next)
            same = tb_json_equal(pool, a, b);
        return same;
    }
    if (a->type != TB_JSON_OBJECT)
        return tb_str_eq(a->span, b->span);
    size_t a_count, b_count;
    const tb_json_t **of_a = tb_json_distinct_members(pool, a, &a_count);
    const tb_json_t **of_b = tb_json_distinct_members(pool, b, &b_count);
    bool same = a_count == b_count;
    for (size_t i = 0; same && i < a_count; i++)
        same = tb_str_eq(of_a[i]->key, of_b[i]->key) && tb_json_equal(pool, of_a[i], of_b[i]);
    return same;
}
