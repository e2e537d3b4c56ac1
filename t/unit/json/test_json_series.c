#include "support/unit.h"
#include "json/json_series.h"

#include <string.h>

static uint32_t draw(uint32_t *seed, size_t count) {
    *seed = *seed * 1664525 + 1013904223;
    return (*seed >> 8) % count;
}

static void a_repeat_is_not_parsed_again(void **state) {
    (void)state;
    tb_json_series_t series = {0};
    tb_err_t err;
    const json_t *first =
        tb_json_series_next(&series, TB_STR("{\"a\":[1,{\"b\":\"x\"}],\"c\":\"\"}"), &err);
    json_incref((json_t *)first);
    assert_ptr_equal(
        tb_json_series_next(&series, TB_STR("{\"a\":[12,{\"b\":\"\\n\"}],\"c\":\"é\"}"), &err),
        first);
    assert_str(tb_json_text(first, "c"), "é");
    json_decref((json_t *)first);
    tb_json_series_free(&series);
}

/* Each text is a shape with tokens, good and bad, in place of its question marks. */
static void any_series_gives_what_parsing_each_gives(void **state) {
    (void)state;
    static const char *const shapes[] = {
        "{\"a\":?,\"b\":[?,{\"c\":?}]}",
        "{ \"a\" : ? , \"b\" : ? }\n",
        "{\"a\":?,\"b\":?,\"a\":?}",
        "{\"a\":{\"b\":?},\"a\":[?]}",
        "{\"\\u0061\":?,\"a\":?}",
        "{?:?}",
        "{\"a\":?}?",
        "[[[[[[[[[[?]]]]]]]]]]",
        "?",
    };
    static const char *const tokens[] = {
        "\"\"",        "\"x\"", "\"xy\"",   "\"\\\"\"", "\"\\\\\"", "\"\\\"", "\"\\u0000\"",
        "\"\\ud83d\"", "\"é\"", "\"\xff\"", "\"\t\"",   "\"\\q\"",  "\"x",    "\"x\",\"d\":\"y\"",
        "1",           "12",    "-1.5e3",   "01",       "1e999",    "-",      "null",
        "{}",          "",      "\"x\"",    "\"y\"",    "\"z\"",    "1",      "2",
    };
    tb_json_series_t series = {0};
    tb_buf_t text = {0};
    uint32_t seed = 1;
    const char *shape = shapes[0], *chosen[3] = {"1", "1", "1"};
    for (int i = 0; i < 50000; i++) {
        if (draw(&seed, 20) == 0)
            shape = shapes[draw(&seed, TB_COUNT(shapes))];
        chosen[draw(&seed, 3)] = tokens[draw(&seed, TB_COUNT(tokens))];
        text.len = 0;
        for (size_t at = 0, used = 0; shape[at]; at++)
            tb_buf_add(&text,
                       shape[at] == '?' ? tb_str(chosen[used++]) : (tb_str_t){shape + at, 1});
        tb_err_t wanted_err = {""}, err = {""};
        json_t *wanted = tb_json_parse(tb_buf_str(&text), &wanted_err);
        const json_t *value = tb_json_series_next(&series, tb_buf_str(&text), &err);
        if (wanted ? !json_equal(value, wanted) : value || strcmp(err.text, wanted_err.text) != 0)
            fail_msg("text %d differs: %.*s", i, TB_FMT(tb_buf_str(&text)));
        json_decref(wanted);
    }
    tb_buf_free(&text);
    tb_json_series_free(&series);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_repeat_is_not_parsed_again),
        cmocka_unit_test(any_series_gives_what_parsing_each_gives),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
