#include "conf/model_match.h"
#include "support/unit.h"

#include <fnmatch.h>
#include <stdlib.h>

/* `models` has the text of each group, without its secret_dir, and ends with NULL. */
static tb_conf_t *load(void **state, const char *main, const char *const *models) {
    const tb_test_t *test = *state;
    tb_str_t text = tb_pool_printf(test->pool, "%s models = (", main);
    for (size_t i = 0; models[i]; i++)
        text = tb_pool_printf(test->pool, "%s%s{ secret_dir = \"s\"; %s }", text.ptr, i ? "," : "",
                              models[i]);
    tb_err_t err = {0};
    tb_conf_t *conf = tb_conf_load(
        tb_test_write(test, "conf", tb_pool_printf(test->pool, "%s);", text.ptr)), NULL, &err);
    assert_string_equal(conf ? "" : err.text, "");
    return conf;
}

#define LOAD(main, ...) load(state, main, (const char *const[]){__VA_ARGS__, NULL})

/* The model's name, or else the error. */
static tb_str_t match(const tb_conf_t *conf, const char *name) {
    static tb_err_t err;
    const tb_model_t *model = tb_conf_match_model(conf, &tb_unlimited_client, tb_str(name), &err);
    return tb_str(model ? model->name : err.text);
}

static char *repeated(void **state, char letter, size_t count) {
    const tb_test_t *test = *state;
    char *text = tb_pool_alloc(test->pool, count + 1);
    memset(text, letter, count);
    text[count] = '\0';
    return text;
}

/* Each number gives another string of these letters, the shortest first. */
static void spell(char *out, unsigned number, const char *letters) {
    for (const unsigned base = (unsigned)strlen(letters); number > 0; number = (number - 1) / base)
        *out++ = letters[(number - 1) % base];
    *out = '\0';
}

static void test_every_short_pattern_matches_what_the_shell_would(void **state) {
    (void)state;
    char pattern[8], text[8];
    for (unsigned i = 0; i < 1093; i++) {
        for (unsigned j = 0; j < 127; j++) {
            spell(pattern, i, "ab*");
            spell(text, j, "ab");
            if (tb_glob_match(pattern, tb_str(text)) != (fnmatch(pattern, text, 0) == 0))
                fail_msg("\"%s\" against \"%s\"", pattern, text);
        }
    }
}

static void test_only_the_star_is_special(void **state) {
    (void)state;
    assert_true(tb_glob_match("*[1m]", TB_STR("sonnet[1m]")));
    assert_false(tb_glob_match("*[1m]", TB_STR("sonnet1")));
    assert_false(tb_glob_match("o?", TB_STR("o3")));
    assert_false(tb_glob_match("gpt", TB_STR("GPT")));
    assert_false(tb_glob_match("gpt", TB_STR("gpt\0x")));
    assert_true(tb_glob_match("**", (tb_str_t){0}));
}

/* A matcher that backtracks would not end. */
static void test_many_stars_against_a_long_text_end(void **state) {
    assert_false(
        tb_glob_match("*a*a*a*a*a*a*a*a*a*a*a*a*b*a", tb_str(repeated(state, 'a', 1000000))));
}

static void test_a_list_takes_patterns_up_to_its_last_byte(void **state) {
    tb_globs_t globs = {0};
    tb_err_t err;
    assert_false(tb_globs_add(&globs, tb_str(repeated(state, 'a', TB_GLOB_MAX + 1)), &err));
    for (size_t i = 0; i < 7; i++)
        assert_true(tb_globs_add(&globs, tb_str(repeated(state, 'a', TB_GLOB_MAX)), &err));
    assert_false(tb_globs_add(&globs, tb_str(repeated(state, 'b', TB_GLOB_MAX)), &err));
    assert_has(tb_str(err.text), "2047 bytes");
    const tb_str_t last = tb_str(repeated(state, 'c', TB_GLOB_MAX - 1));
    assert_true(tb_globs_add(&globs, last, &err));
    assert_true(tb_globs_match(&globs, last));
    assert_false(tb_globs_match(&globs, TB_STR("")));
}

static void test_a_name_wins_and_then_the_most_specific_alias(void **state) {
    tb_conf_t *conf =
        LOAD("", "name = \"any\"; aliases = [\"*\", \"small\"];",
             "name = \"big\"; aliases = (\"claude-*\", \"claude-haiku-1*\");",
             "name = \"small\"; aliases = [\"claude-haiku-*\", \"claude-haiku-1\", \"*-mini\"];",
             "name = \"gpt\"; aliases = [\"gpt-5*\"];");
    assert_str(match(conf, "small"), "small");
    assert_str(match(conf, "claude-haiku-1"), "small");
    assert_str(match(conf, "claude-haiku-10"), "big");
    assert_str(match(conf, "claude-haiku-2"), "small");
    assert_str(match(conf, "claude-opus"), "big");
    assert_str(match(conf, "gpt-5-mini"), "gpt"); /* A tie. */
    assert_str(match(conf, "other/name:1"), "any");
    assert_has(match(conf, repeated(state, 'a', TB_GLOB_MAX + 1)), "no model has");
    free(conf);
}

static void test_no_match_lists_the_names_and_escapes_the_agents_text(void **state) {
    tb_conf_t *conf = LOAD("", "name = \"b\";", "name = \"a\"; aliases = [];");
    assert_has(match(conf, "x\n\033"), "\"x\\x0a\\x1b\"; ask for one of \"a\", \"b\", or have");
    free(conf);

    const tb_test_t *test = *state;
    const char *models[11] = {0};
    for (size_t i = 0; i < 10; i++)
        models[i] = tb_pool_printf(test->pool, "name = \"%0253zu\";", i).ptr;
    conf = load(state, "", models);
    tb_str_t error = match(conf, repeated(state, '\033', 1000));
    assert_has(error, " more, or have");
    assert_true(tb_str_take_end(&error, "aliases"));
    free(conf);
}

static void test_a_passed_name_is_plain_unless_an_alias_spells_it(void **state) {
    tb_conf_t *conf =
        LOAD("", "name = \"m\"; pass_model = true; aliases = [\"*\", \"a/b:c\", \"a/*\"];");
    assert_str(match(conf, "Gpt-4.1_x"), "m");
    assert_str(match(conf, "a/b:c"), "m");
    const char *const refused[] = {"", ".", "..", "a/b", "a/*", "*", "a?b", "a%2f", "a b", "é"};
    for (size_t i = 0; i < TB_COUNT(refused); i++)
        assert_has(match(conf, refused[i]), "cannot pass the name");
    free(conf);
}

static void test_in_a_sidecar_any_name_means_the_default_model(void **state) {
    const char *sidecar = "sidecar = { socket = \"/s\"; };";
    tb_conf_t *conf = LOAD(sidecar, "name = \"a\"; aliases = [\"o*\"];", "name = \"default\";");
    assert_str(match(conf, "any/thing"), "default");
    assert_str(match(conf, "o3"), "a");
    free(conf);

    conf = LOAD(sidecar, "name = \"m\"; pass_model = true;");
    assert_str(match(conf, "gpt-5"), "m");
    assert_has(match(conf, "../files"), "cannot pass the name");
    assert_has(match(conf, repeated(state, 'a', TB_GLOB_MAX + 1)), "cannot pass the name");
    free(conf);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        TB_TEST(test_every_short_pattern_matches_what_the_shell_would),
        TB_TEST(test_only_the_star_is_special),
        TB_TEST(test_many_stars_against_a_long_text_end),
        TB_TEST(test_a_list_takes_patterns_up_to_its_last_byte),
        TB_TEST(test_a_name_wins_and_then_the_most_specific_alias),
        TB_TEST(test_no_match_lists_the_names_and_escapes_the_agents_text),
        TB_TEST(test_a_passed_name_is_plain_unless_an_alias_spells_it),
        TB_TEST(test_in_a_sidecar_any_name_means_the_default_model),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
