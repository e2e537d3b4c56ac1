#include "conf/syntax.h"
#include "conf/value.h"
#include "support/unit.h"

static void what_is_pasted_with_a_value_is_refused_for_every_kind(void **state) {
    static const char *const rows[][3] = {
        {"\"", "\"", "in quotes"},
        {"'", "';", "in quotes"},
        {"`", "`", "in quotes"},
        {"\u201c", "\u201d", "in quotes"},
        {"\u201e", "\u201c", "in quotes"},
        {"\"", "", "a quote at one end"},
        {"", "\u2019", "a quote at one end"},
        {"<", ">", "< and >"},
        {"NAME=", "", "NAME=value"},
        {"OPENAI_API_KEY=\"", "\"", "NAME=value"},
        {"export X1=", "", "NAME=value"},
        {"set x=", "", "NAME=value"},
        {"$env:X = ", "", "NAME=value"},
        {"model = ", "", "NAME=value"},
        {"base_url=", "", "NAME=value"},
        {"x-api-key: ", "", "NAME=value"},
        {"Authorization: Bearer ", "", "NAME=value"},
        {"bearer ", "", "\"Bearer\""},
        {"", "\u00a0", "no-break space"},
        {"\u200b", "", "invisible"},
        {"", "\ufeff", "invisible"},
        {"", "\nmore", "not one line"},
        {"# Mine\n", "", "not one line"},
        {"", " # mine", "a comment"},
        {"", " #mine", "a comment"},
        {"", " // mine", "a comment"},
        {"", ",", "a comma"},
        {"", "\\n", "a backslash"},
        {"", "\x1b[0m", "control character"},
        {" ", "", "a space"},
        {"", "\xe9", "UTF-8"},
        {"${", "}", "a variable"},
    };
    const tb_test_t *test = *state;
    for (tb_value_kind_t kind = TB_VALUE_PLAIN; kind <= TB_VALUE_URL; kind++) {
        for (size_t i = 0; i < TB_COUNT(rows); i++) {
            const tb_str_t value =
                tb_pool_printf(test->pool, "%shidden-1%s", rows[i][0], rows[i][1]);
            tb_err_t err;
            if (tb_value_check(kind, "the-file", value, &err))
                fail_msg("kind %d takes %s", kind, value.ptr);
            assert_true(tb_str_starts(tb_str(err.text), "the-file is not "));
            assert_has(tb_str(err.text), rows[i][2]);
            assert_false(tb_str_has(tb_str(err.text), "hidden"));
        }
    }
}

static void each_kind_takes_its_own_values(void **state) {
    static const struct {
        tb_value_kind_t kind;
        bool is_taken;
        const char *value;
    } rows[] = {
        {TB_VALUE_SECRET, true, "QUJDREU="},
        {TB_VALUE_SECRET, true, "MFRGG==="},
        {TB_VALUE_SECRET, true, "aB3+/xkey=="},
        {TB_VALUE_SECRET, true, "dXNlcjE=:cGFzcw=="},
        {TB_VALUE_SECRET, true, "sv=2024&sig=a%2Fb"},
        {TB_VALUE_SECRET, true, "'k#9!x(Q;"},
        {TB_VALUE_SECRET, true, "$2b$12$abc"},
        {TB_VALUE_SECRET, false, "$OPENAI_API_KEY"},
        {TB_VALUE_SECRET, false, "OPENAI_API_KEY="},
        {TB_VALUE_SECRET, false, "Bot abc"},
        {TB_VALUE_SECRET, false, "sk-ab cd"},
        {TB_VALUE_SECRET, false, "sk-ab\u2026"},
        {TB_VALUE_MODEL, true, "meta-llama/Llama-3.3-70B:free"},
        {TB_VALUE_MODEL, true, "@cf/meta/llama@2025"},
        {TB_VALUE_MODEL, true, "claude-sonnet-4-6[1m]"},
        {TB_VALUE_MODEL, true, "epoch=3.gguf"},
        {TB_VALUE_MODEL, true, "/srv/Ann\u2019s models \u2013 new/q4 #2.gguf"},
        {TB_VALUE_MODEL, true, "C:\\My Models\\q4.gguf"},
        {TB_VALUE_MODEL, true, "\u901a\u4e49-7b"},
        {TB_VALUE_MODEL, false, "gpt\u20114o"},
        {TB_VALUE_URL, true, "https://a.test/v1?api-version=1&key=b"},
        {TB_VALUE_URL, true, "http://[::1]:8080"},
        {TB_VALUE_URL, false, "POST https://a.test"},
        {TB_VALUE_PLAIN, true, "localhost, .svc"},
        {TB_VALUE_PROSE, true, "\"Fast\"\u00a0# and cheap"},
    };
    (void)state;
    for (size_t i = 0; i < TB_COUNT(rows); i++)
        if (tb_value_check(rows[i].kind, "it", tb_str(rows[i].value), &(tb_err_t){0}) !=
            rows[i].is_taken)
            fail_msg("wrong for %s", rows[i].value);
}

static void a_number_that_could_be_misread_is_refused(void **state) {
    static const char *const rows[][2] = {
        {"daily_tokens = 500.000;", "daily_tokens has a separator"},
        {"daily_tokens = 500,000;", "separator"},
        {"daily_tokens: 1.000.000", "separator"},
        {"daily_tokens =\n 500_000;", "separator"},
        {"daily_tokens = 500 000;", "separator"},
        {"daily_tokens = 500\u202f000;", "separator"},
        {"turns = { max_open = 4.096; };", "max_open has a separator"},
        {"timeout = 1,5;", "separator"},
        {"daily_tokens = 1e6;", NULL},
        {"daily_tokens = 010;", "zero"},
        {"daily_tokens = 500k;", "unit"},
        {"timeout = 1.5m;", "unit"},
        {"daily_tokens = 5000000000L, concurrency = 0x10, context_tokens = 0", NULL},
        {"daily_tokens = 500.0; timeout = 1.500; tick = 1e-3; idle_timeout = .5;", NULL},
        {"extra = { top_p = 0.950; seed = -1; stop = [1,2]; };", NULL},
        {"description = \"a = 500,000\"; # daily_tokens = 010", NULL},
    };
    (void)state;
    for (size_t i = 0; i < TB_COUNT(rows); i++) {
        const char *place;
        tb_err_t err = {0};
        if (tb_conf_check_syntax(rows[i][0], &place, &err) != !rows[i][1])
            fail_msg("wrong for %s: %s", rows[i][0], err.text);
        if (rows[i][1])
            assert_has(tb_str(err.text), rows[i][1]);
    }
}

int main(void) {
    const struct CMUnitTest tests[] = {
        TB_TEST(what_is_pasted_with_a_value_is_refused_for_every_kind),
        TB_TEST(each_kind_takes_its_own_values),
        TB_TEST(a_number_that_could_be_misread_is_refused),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
