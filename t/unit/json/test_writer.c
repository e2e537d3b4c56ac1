/* The JSON writer. */
#include "core/utf8.h"
#include "support/unit.h"
#include "json/json.h"

static void test_commas_and_brackets_follow_the_blocks(void **state) {
    (void)state;
    tb_buf_t out = {0};
    tb_buf_puts(&out, "header");
    TB_JSON_DOCUMENT (&out) {
        tb_json_add_optional(&out, "absent", TB_STR(""));
        tb_json_add_flag(&out, "unset", false);
        TB_JSON_IN_ARRAY (&out, "list") {
            tb_json_add_cstring(&out, NULL, "[");
            TB_JSON_IN_OBJECT (&out, NULL)
                tb_json_add_null(&out, "a\"");
            tb_json_add_int(&out, NULL, INT64_MIN);
            tb_json_add_uint(&out, NULL, UINT64_MAX);
            tb_json_add_double(&out, NULL, 0.7);
        }
        tb_json_add_key(&out, TB_STR("\0"));
        tb_json_add_base64(&out, NULL, TB_STR("data:"), TB_STR("hi"));
    }
    assert_str(tb_buf_str(&out), "header{\"list\":[\"[\",{\"a\\\"\":null},-9223372036854775808,"
                                 "18446744073709551615,0.7],\"\\u0000\":\"data:aGk=\"}");
    tb_buf_free(&out);
}

static void test_any_two_bytes_are_written_as_json_that_reads_back_repaired(void **state) {
    const tb_test_t *test = *state;
    tb_buf_t out = {0};
    for (unsigned pair = 0; pair < 0x10000; pair++, out.len = 0) {
        const tb_str_t text = {(char[]){(char)(pair >> 8), (char)pair}, 2};
        tb_json_quote(&out, text);
        assert_true(tb_utf8_valid(tb_buf_str(&out)));
        const tb_json_t *value = tb_json_read(test->pool, tb_buf_str(&out), &(tb_err_t){0});
        assert_true(tb_str_eq(tb_json_string(value), tb_utf8_repair(test->pool, text)));
    }
    tb_buf_free(&out);
}

static void test_indented_output_is_ascii(void **state) {
    const tb_test_t *test = *state;
    const tb_str_t text = TB_STR("{\"é\":[1,\"😀\\u001b\"],\"b\":{}}");
    tb_buf_t out = {0};
    tb_json_print_indented(&out, tb_json_read(test->pool, text, &(tb_err_t){0}));
    assert_str(
        tb_buf_str(&out),
        "{\n  \"\\u00e9\": [\n    1,\n    \"\\ud83d\\ude00\\u001b\"\n  ],\n  \"b\": {}\n}\n");
    tb_buf_free(&out);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        TB_TEST(test_commas_and_brackets_follow_the_blocks),
        TB_TEST(test_any_two_bytes_are_written_as_json_that_reads_back_repaired),
        TB_TEST(test_indented_output_is_ascii),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
