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

/* Two secrets that differ in one character give the same result for every guess but a whole one. */
static void test_the_result_does_not_depend_on_a_guess(void **state) {
    static const char *const secrets[] = {"sk-ant-api03-Zq81xTb4LmN07cVw",
                                          "9f8e7d6c5b4a39281706f5e4"};
    static const char *const endings[] = {"", " ", "...", "AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA"};
    const tb_test_t *test = *state;
    for (size_t i = 0; i < TB_COUNT(secrets); i++) {
        const char *secret = secrets[i];
        for (size_t known = strlen("sk-"); known + 1 < strlen(secret); known++) {
            const char *other =
                tb_pool_printf(test->pool, "%.*s#%s", (int)known, secret, secret + known + 1).ptr;
            for (size_t j = 0; j < TB_COUNT(endings); j++) {
                const char *guess =
                    tb_pool_printf(test->pool, "%% \\ %.*s%s", (int)known + 1, secret, endings[j])
                        .ptr;
                for (size_t max = 0; max < 80; max++)
                    assert_str(redact(state, guess, secret, max),
                               redact(state, guess, other, max).ptr);
            }
        }
    }
}

static void test_a_part_of_a_key_is_known_by_its_form(void **state) {
    static const char *const rows[][3] = {
        {"ghp_Zq81xTb4LmN07cVw", "bad ghp_Zq81xTb4Lm.", "bad " TB_REDACTED "."},
        {"9f8e7d6c5b4a39281706", "bad 9f8e7d6c5b4a39... key", "bad " TB_REDACTED "... key"},
        {"9f8e7d6c5b4a39281706", "request req_9a8b7c6d5e4f", "request req_9a8b7c6d5e4f"},
        {"mcp-Zq81xTb4LmN07cVw", "see mcp-server-filesystem...", "see mcp-server-filesystem..."},
    };
    for (size_t i = 0; i < TB_COUNT(rows); i++)
        assert_str(redact(state, rows[i][1], rows[i][0], 100), rows[i][2]);
}

static void test_a_key_that_our_own_reading_cut_is_blanked(void **state) {
    const char *key = "9f8e7d6c5b4a39281706f5e4d3c2b1a0";
    const tb_test_t *test = *state;
    const char *text = tb_pool_printf(test->pool, "%s %s %.31s", key, key, key).ptr;
    assert_str(redact(state, text, key, 60), TB_REDACTED " " TB_REDACTED " " TB_REDACTED);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        TB_TEST(test_every_spelling_of_a_secret_is_blanked),
        TB_TEST(test_a_cut_leaves_nothing_of_a_secret),
        TB_TEST(test_other_text_is_kept),
        TB_TEST(test_the_result_does_not_depend_on_a_guess),
        TB_TEST(test_a_part_of_a_key_is_known_by_its_form),
        TB_TEST(test_a_key_that_our_own_reading_cut_is_blanked),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
