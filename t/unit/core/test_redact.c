#include "core/redact.h"
#include "core/utf8.h"
#include "support/unit.h"

static tb_str_t redact(void **state, const char *text, const char *secret, size_t max) {
    const tb_test_t *test = *state;
    return tb_redact(test->pool, tb_str(text), tb_str(secret), max);
}

static void test_every_spelling_of_a_secret_is_blanked(void **state) {
    static const char *const spellings[] = {
        "k/\"\\+%25secret",
        "k\\/\\\"\\\\+%25secret",
        "k\\\\/\\\\\\\"\\\\\\\\+%25secret",
        "k%2F%22%5c%2B%2525secret",
        "\\u006b/\\u0022\\u005C\\u002b%25secret",
    };
    for (size_t i = 0; i < TB_COUNT(spellings); i++) {
        const tb_test_t *test = *state;
        const char *text = tb_pool_printf(test->pool, "a%s%sb", spellings[i], spellings[i]).ptr;
        assert_str(redact(state, text, spellings[0], 100), "a" TB_REDACTED TB_REDACTED "b");
    }
}

static void test_a_cut_leaves_nothing_of_a_secret(void **state) {
    for (size_t max = 0; max < 40; max++) {
        const tb_str_t text =
            redact(state, "é\xff ZZZZZZZZZZZZZZZZZZZZ é", "ZZZZZZZZZZZZZZZZZZZZ", max);
        assert_true(text.len <= max && tb_utf8_valid(text) && !tb_str_has(text, "Z"));
    }
    assert_str(redact(state, "bad: sk-0123456789a...", "sk-0123456789abcdef", 100),
               "bad: " TB_REDACTED "...");
}

static void test_other_text_is_kept(void **state) {
    assert_str(redact(state, "max_tokens, key x.", "x", 100), "max_tokens, key " TB_REDACTED ".");
    assert_str(redact(state, "keys start with sk-\\", "sk-0123456789abcdef", 100),
               "keys start with sk-\\");
    assert_str(redact(state, "any", "", 100), "any");
}

int main(void) {
    const struct CMUnitTest tests[] = {
        TB_TEST(test_every_spelling_of_a_secret_is_blanked),
        TB_TEST(test_a_cut_leaves_nothing_of_a_secret),
        TB_TEST(test_other_text_is_kept),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
