/* Finding a field as any provider would. */
#include "protocol/field.h"
#include "support/unit.h"

static tb_fields_t fields;

static tb_str_t find(const tb_test_t *test, tb_protocol_t protocol, const char *object,
                     const char *name) {
    tb_err_t err;
    fields = (tb_fields_t){.protocol = protocol};
    return tb_json_span(tb_field(&fields, tb_json_read(test->pool, tb_str(object), &err), name));
}

static void test_a_key_is_compared_decoded(void **state) {
    const char *object = "{\"tool\":1,\"tools_\":2,\"\\u0074ools\":null,\"\":3,\"toolset\":4}";
    assert_str(find(*state, TB_PROTOCOL_CHAT, object, "tools"), "null");
    assert_false(fields.is_ambiguous);
    assert_str(find(*state, TB_PROTOCOL_CHAT, "[\"tools\"]", "tools"), "");
}

static void test_any_other_spelling_is_ambiguous(void **state) {
    static const char *const objects[] = {
        "{\"Max_tokens\":1}",
        "{\"max_token\\u017f\":1}",
        "{\"max_to\\u212aens\":1}",
        "{\"max_tokens\\u0000x\":1}",
        "{\"max_tokens\":1,\"MAX_TOKENS\":2}",
    };
    for (size_t i = 0; i < TB_COUNT(objects); i++) {
        find(*state, TB_PROTOCOL_CHAT, objects[i], "max_tokens");
        assert_true(fields.is_ambiguous);
        assert_has(tb_str(fields.cause.text), "spelled \"max_tokens\"");
    }
}

static void test_gemini_has_two_spellings_but_takes_one_at_a_time(void **state) {
    assert_str(find(*state, TB_PROTOCOL_GEMINI, "{\"file_data\":1}", "fileData"), "1");
    assert_false(fields.is_ambiguous);
    assert_str(find(*state, TB_PROTOCOL_GEMINI, "{\"fileData\":1}", "fileData"), "1");
    assert_false(fields.is_ambiguous);
    static const char *const objects[] = {"{\"file_data\":1,\"fileData\":2}", "{\"filedata\":1}",
                                          "{\"file_Data\":1}", "{\"_file__data_\":1}"};
    for (size_t i = 0; i < TB_COUNT(objects); i++) {
        find(*state, TB_PROTOCOL_GEMINI, objects[i], "fileData");
        assert_true(fields.is_ambiguous);
    }
}

int main(void) {
    const struct CMUnitTest tests[] = {
        TB_TEST(test_a_key_is_compared_decoded),
        TB_TEST(test_any_other_spelling_is_ambiguous),
        TB_TEST(test_gemini_has_two_spellings_but_takes_one_at_a_time),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
