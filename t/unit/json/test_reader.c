/* The JSON reader. t/e2e/sidecar/test_json_syntax.py also compares it with Python's parser. */
#include "core/utf8.h"
#include "support/unit.h"
#include "json/json.h"

static tb_err_t err;

/* The text gets a block of its own size, so that a sanitizer sees any read past its end. */
static const tb_json_t *read_by(const tb_test_t *test, tb_str_t text, tb_json_rules_t rules) {
    const tb_str_t copy = {memcpy(tb_pool_alloc_raw(test->pool, text.len), text.ptr, text.len),
                           text.len};
    return tb_json_read_with(test->pool, copy, &rules, &err);
}

static const tb_json_t *read_text(const tb_test_t *test, const char *text) {
    return read_by(test, tb_str(text), (tb_json_rules_t){.max_depth = 10, .max_values = 100});
}

static void test_each_value_has_its_span_and_each_key_is_decoded(void **state) {
    const tb_json_t *root = read_text(
        *state, " { \"\\u0074ools\" : [ 1.50 , \"a\\n\" ,{ } ],\r\n\"b\":null,\"c\":true} ");
    assert_int_equal(root->length, 3);
    assert_str(root->first->key_span, "\"\\u0074ools\"");
    const tb_json_t *tools = tb_json_get(root, "tools");
    assert_str(tools->span, "[ 1.50 , \"a\\n\" ,{ } ]");
    assert_str(tools->first->span, "1.50");
    assert_str(tools->first->next->span, "\"a\\n\"");
    assert_str(tools->first->next->string, "a\n");
    assert_str(tools->first->next->next->span, "{ }");
    assert_null(tools->first->next->next->next);
    assert_true(tb_json_is(tb_json_get(root, "b"), TB_JSON_NULL));
    assert_null(tb_json_get_given(root, "b"));
    assert_true(tb_json_get_bool(root, "c"));
    assert_str(tb_json_get_string(tb_json_get(tools, "x"), "y"), "");
    assert_str(read_text(*state, "-12e3")->span, "-12e3");
}

static void test_a_string_without_escapes_is_not_copied(void **state) {
    const tb_json_t *value = read_text(*state, "\"plain é\"");
    assert_ptr_equal(value->string.ptr, value->span.ptr + 1);
}

static void test_only_rfc_8259_is_taken(void **state) {
    static const char *const bad[] = {"",           " ",         "[1,]",
                                      "{\"a\":1,}", "[1}",       "{\"a\":1]",
                                      "{a:1}",      "01",        "1.",
                                      "+1",         "-",         ".5",
                                      "NaN",        "'a'",       "\"\n\"",
                                      "\"\\x\"",    "\"\\u12\"", "\v1",
                                      "[1,\f2]",    "[1\f]",     "1\f",
                                      "{}\"a",      "{} {}",     "1 2",
                                      "[]//",       "/**/1",     "\xef\xbb\xbf{}",
                                      "tru",        "[1 2]"};
    for (size_t i = 0; i < TB_COUNT(bad); i++) {
        assert_null(read_text(*state, bad[i]));
        assert_has(tb_str(err.text), "not valid JSON");
    }
    assert_false(tb_json_is_valid(TB_STR("1\0")));
    const tb_str_t whole = TB_STR("{\"a\":[1,\"\\u00e9\",false]}");
    for (size_t len = 0; len < whole.len; len++)
        assert_false(tb_json_is_valid((tb_str_t){whole.ptr, len}));
}

static void test_bad_unicode_is_replaced_in_values_and_left_in_spans(void **state) {
    static const char *const cases[][2] = {
        {"\"\\ud83d\\ude00\"", "😀"},
        {"\"a\\ud83db\"", "a" TB_REPLACEMENT "b"},
        {"\"\\ude00\\ud83d\"", TB_REPLACEMENT TB_REPLACEMENT},
        {"\"\\ud83d\\u0041\"", TB_REPLACEMENT "A"},
        {"\"\\ud83d\\\\u\"", TB_REPLACEMENT "\\u"},
        {"\"\\\\ud83d\"", "\\ud83d"},
        {"\"\xc0\xaf\\n\"", TB_REPLACEMENT TB_REPLACEMENT "\n"},
    };
    for (size_t i = 0; i < TB_COUNT(cases); i++) {
        assert_str(read_text(*state, cases[i][0])->string, cases[i][1]);
        assert_str(read_text(*state, cases[i][0])->span, cases[i][0]);
    }
    assert_true(tb_str_eq(read_text(*state, "\"a\\u0000b\"")->string, TB_STR("a\0b")));
}

static void test_the_last_repeated_key_wins_unless_repeats_are_refused(void **state) {
    const tb_json_rules_t strict = {10, 100, .refuses_repeated_keys = true};
    const char *text = "[{\"a\":1,\"b\":2,\"\\u0061\":3}]";
    assert_int_equal(tb_json_get_count(read_text(*state, text)->first, "a"), 3);
    assert_null(read_by(*state, tb_str(text), strict));
    assert_has(tb_str(err.text), "the object at byte 2 repeats a key");
    assert_non_null(read_by(*state, TB_STR("{\"a\":{\"a\":1},\"A\":2,\"a\\u0000\":3}"), strict));
}

static void test_the_limits_are_exact(void **state) {
    const tb_str_t text = TB_STR("{\"a\":[[1,2]],\"b\":0}");
    assert_int_equal(tb_json_count_values(text), 8);
    assert_non_null(read_by(*state, text, (tb_json_rules_t){.max_depth = 3, .max_values = 8}));
    assert_null(read_by(*state, text, (tb_json_rules_t){.max_depth = 2, .max_values = 8}));
    assert_str(tb_str(err.text), "nested deeper than the limit of 2");
    assert_null(read_by(*state, text, (tb_json_rules_t){.max_depth = 3, .max_values = 7}));
    assert_str(tb_str(err.text), "past the limit of 7 JSON keys and values");
}

static void test_a_skipped_part_keeps_its_span_and_is_still_checked(void **state) {
    const tb_json_rules_t shallow = {1, 7, .skips_deeper = true};
    const tb_json_t *root = read_by(*state, TB_STR("{\"a\":[{\"x\":[1]},2],\"b\":7}"), shallow);
    assert_str(tb_json_get_span(root, "a"), "[{\"x\":[1]},2]");
    assert_null(tb_json_first_item(tb_json_get(root, "a")));
    assert_int_equal(tb_json_get_count(root, "b"), 7);
    assert_null(read_by(*state, TB_STR("{\"a\":[[1,]]}"), shallow));
    assert_null(read_by(*state, TB_STR("{\"a\":[\"\\x\"]}"), shallow));
    assert_null(read_by(*state, TB_STR("{\"a\":[[\"]]}"), shallow));
    assert_null(read_by(*state, TB_STR("{\"a\":[1,\f2,\v3]}"), shallow));
    assert_has(tb_str(err.text), "invalid token at byte 9");
    assert_null(read_by(*state, TB_STR("{\"a\":[[1]\v]}"), shallow));
    root = read_by(*state, TB_STR("{\"a\": [ \"]\\n\" ] ,\"b\":{},\"c\":\"\\n\"}"), shallow);
    assert_str(tb_json_get_span(root, "a"), "[ \"]\\n\" ]");
    assert_str(tb_json_get_string(root, "c"), "\n");
}

static void test_a_lone_surrogate_is_found_at_any_offset(void **state) {
    for (size_t offset = 0; offset < 40; offset++) {
        const tb_str_t escaped =
            tb_pool_printf(((tb_test_t *)*state)->pool, "%*s\\\\ud83d", (int)offset, "");
        const tb_str_t lone =
            tb_pool_printf(((tb_test_t *)*state)->pool, "%*s\\\\\\ud83d", (int)offset, "");
        assert_int_equal(tb_json_find_lone_surrogate(escaped), escaped.len);
        assert_int_equal(tb_json_find_lone_surrogate(lone), offset + 2);
    }
}

static void test_numbers(void **state) {
    const tb_json_t *root =
        read_text(*state, "{\"max\":18446744073709551615,\"over\":18446744073709551616,\"real\":1."
                          "25e2,\"negative\":-5,\"text\":\"1\"}");
    assert_true(tb_json_get_uint64(root, "max") == UINT64_MAX);
    assert_int_equal(tb_json_get_count(root, "max"), 0);
    assert_int_equal(tb_json_get_int32(root, "max"), 0);
    assert_int_equal(tb_json_get_uint64(root, "over"), 0);
    assert_int_equal(tb_json_get_count(root, "real"), 125);
    assert_int_equal(tb_json_get_count(root, "negative"), 0);
    assert_int_equal(tb_json_get_int32(root, "negative"), -5);
    assert_int_equal(tb_json_get_uint64(root, "text"), 0);
}

static bool are_equal(const tb_test_t *test, const char *a, const char *b) {
    return tb_json_equal(test->pool, read_text(test, a), read_text(test, b));
}

static void test_equality_ignores_spelling_and_the_order_of_members(void **state) {
    assert_true(are_equal(*state, "{\"a\":[1,\"é\"],\"b\":0,\"b\":null}",
                          "{\"b\":null, \"a\":[1.0,\"\\u00e9\"]}"));
    assert_false(are_equal(*state, "[1,2]", "[2,1]"));
    assert_false(are_equal(*state, "{\"a\":1}", "{\"a\":1,\"b\":1}"));
    assert_false(are_equal(*state, "true", "false"));
}

static tb_str_t object_text(const tb_test_t *test, const char *text) {
    tb_str_t object;
    return tb_json_object_text(test->pool, tb_str(text), &object, &err)
               ? object
               : tb_pool_copy(test->pool, tb_str(err.text));
}

static void test_an_object_is_compacted_and_keeps_its_numbers(void **state) {
    assert_str(
        object_text(*state, " {\n\"a b\" : [ 1.50, 99999999999999999999 ],\t\"\\\" \":null}"),
        "{\"a b\":[1.50,99999999999999999999],\"\\\" \":null}");
    assert_str(object_text(*state, "{\"a\":\"\\ud83d \\ud83d\\ude00 \\ude00 \\\\ud83d \xff\"}"),
               "{\"a\":\"" TB_REPLACEMENT " \\ud83d\\ude00 " TB_REPLACEMENT
               " \\\\ud83d " TB_REPLACEMENT "\"}");
    assert_str(object_text(*state, " "), "{}");
    assert_str(object_text(*state, "[]"), "not a JSON object");
    assert_has(object_text(*state, "{},\"model\":\"x\""), "not valid JSON");
}

static void test_an_object_has_a_depth_limit(void **state) {
    const tb_test_t *test = *state;
    const char *nested = "{}";
    for (int depth = 1; depth < TB_JSON_DEPTH_MAX; depth++)
        nested = tb_pool_printf(test->pool, "{\"a\":%s}", nested).ptr;
    assert_str(object_text(test, nested), nested);
    assert_has(object_text(test, tb_pool_printf(test->pool, "{\"a\":%s}", nested).ptr), "deeper");
}

static void test_an_object_that_other_parsers_could_not_read_is_refused(void **state) {
    assert_has(object_text(*state, "{\"a\":[1e999]}"), "too large");
    assert_has(object_text(*state, "{\"a\":{\"\\u0000\":1}}"), "a key holds a NUL");
}

int main(void) {
    const struct CMUnitTest tests[] = {
        TB_TEST(test_each_value_has_its_span_and_each_key_is_decoded),
        TB_TEST(test_a_string_without_escapes_is_not_copied),
        TB_TEST(test_only_rfc_8259_is_taken),
        TB_TEST(test_bad_unicode_is_replaced_in_values_and_left_in_spans),
        TB_TEST(test_the_last_repeated_key_wins_unless_repeats_are_refused),
        TB_TEST(test_the_limits_are_exact),
        TB_TEST(test_a_skipped_part_keeps_its_span_and_is_still_checked),
        TB_TEST(test_a_lone_surrogate_is_found_at_any_offset),
        TB_TEST(test_numbers),
        TB_TEST(test_equality_ignores_spelling_and_the_order_of_members),
        TB_TEST(test_an_object_is_compacted_and_keeps_its_numbers),
        TB_TEST(test_an_object_has_a_depth_limit),
        TB_TEST(test_an_object_that_other_parsers_could_not_read_is_refused),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
