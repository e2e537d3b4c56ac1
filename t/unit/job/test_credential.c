#include "job/credential.h"
#include "support/unit.h"

#include <stdio.h>
#include <unistd.h>

static void write_good(const tb_test_t *test) {
    tb_test_write(test, "provider", TB_STR("\xef\xbb\xbf OpenAI\r\n"));
    tb_test_write(test, "model", TB_STR("m\n"));
    tb_test_write(test, "api-key", TB_STR("sk-1\n"));
}

static tb_credential_t read_good(const tb_test_t *test, const tb_assignment_t *assignment) {
    tb_credential_t credential;
    tb_err_t err;
    tb_warnings_t warnings = {0};
    if (!tb_credential_read(test->pool, test->dir, assignment, &credential, &warnings, &err))
        fail_msg("%s", err.text);
    assert_str(tb_buf_str(&warnings.lines), "");
    return credential;
}

static tb_str_t read_bad(const tb_test_t *test) {
    tb_err_t err;
    assert_false(tb_credential_read(test->pool, test->dir, &(tb_assignment_t){0},
                                    &(tb_credential_t){0}, &(tb_warnings_t){0}, &err));
    return tb_pool_copy(test->pool, tb_str(err.text));
}

static void test_three_files_are_enough(void **state) {
    write_good(*state);
    tb_credential_t credential = read_good(*state, &(tb_assignment_t){0});
    assert_ptr_equal(credential.target.provider, &tb_provider_openai);
    assert_str(credential.target.base_url.origin, "https://api.openai.com");
    assert_int_equal(credential.target.max_tokens, 8192);
    assert_str(credential.disagreement, "");
    const tb_str_t key = credential.key;
    assert_str(key, "sk-1");
    tb_credential_wipe(&credential);
    assert_memory_equal(key.ptr, "\0\0\0", 4);
}

static void test_echo_needs_one(void **state) {
    tb_test_write(*state, "provider", TB_STR("echo"));
    assert_ptr_equal(read_good(*state, &(tb_assignment_t){0}).target.provider, &tb_provider_echo);
}

static void test_the_directory_wins_and_the_settings_fill_in(void **state) {
    const tb_assignment_t settings = {
        .provider = TB_STR("openai"), .model = TB_STR("n"), .max_tokens = 5};
    write_good(*state);
    tb_test_write(*state, "max-tokens", TB_STR("7"));
    tb_credential_t credential = read_good(*state, &settings);
    assert_str(credential.target.model, "m");
    assert_int_equal(credential.target.max_tokens, 7);
    assert_has(credential.disagreement, ": model (not \"n\"), max-tokens (not \"5\");");

    remove(tb_test_path(*state, "model"));
    remove(tb_test_path(*state, "max-tokens"));
    credential = read_good(*state, &settings);
    assert_str(credential.target.model, "n");
    assert_int_equal(credential.target.max_tokens, 5);
    assert_str(credential.disagreement, "");
}

static void test_the_profile_has_what_the_directory_says(void **state) {
    const tb_test_t *test = *state;
    const uint32_t chat = 1U << TB_PROTOCOL_CHAT, responses = 1U << TB_PROTOCOL_RESPONSES,
                   embeddings = 1U << TB_PROTOCOL_EMBEDDINGS;
    tb_job_profile_t expected = {.abilities = TB_ABILITIES};
    tb_job_profile_t profile = tb_credential_read_profile(test->dir);
    assert_memory_equal(&profile, &expected, sizeof profile);

    write_good(test);
    expected = (tb_job_profile_t){"openai", "m", 0, chat | responses | embeddings, TB_ABILITIES};
    profile = read_good(test, &(tb_assignment_t){.max_tokens = 5}).profile;
    assert_memory_equal(&profile, &expected, sizeof profile);

    tb_test_write(test, "base-url", TB_STR("http://127.0.0.1:1/v1"));
    assert_int_equal(tb_credential_read_profile(test->dir).protocols, chat | embeddings);
    tb_test_write(test, "api", TB_STR("responses\n"));
    assert_int_equal(tb_credential_read_profile(test->dir).protocols, responses | embeddings);
    tb_test_write(test, "api", TB_STR("chat, responses"));
    assert_int_equal(tb_credential_read_profile(test->dir).protocols, expected.protocols);

    tb_test_write(test, "api-key", TB_STR("sk-0123456789"));
    tb_test_write(test, "model", TB_STR("sk-0123456789"));
    assert_string_equal(tb_credential_read_profile(test->dir).model, "[redacted]");
}

static void test_a_bad_file_is_named_and_never_quoted(void **state) {
    static const char *const rows[][3] = {
        {"provider", "SECRET", "put anthropic, openai, gemini or echo in it"},
        {"provider", "", "is empty"},
        {"model", "SECRET\nb", "not one line"},
        {"api-key", " \n", "is empty"},
        {"api-key", "SECRET\r\nx: 1", "visible ASCII"},
        {"api-key", "SECRETé", "visible ASCII"},
        {"max-tokens", "-1", "a number from 1"},
        {"max-tokens", "4294967297", "a number from 1"},
        {"max-tokens-field", "SECRET", "max_completion_tokens"},
        {"api", "chat SECRET", "chat, responses or both"},
        {"base-url", "\xef\xbb\xbf\n", "is empty"},
        {"base-url", "SECRET.test/v1", "not an http:// or https:// URL"},
        {"base-url", "ftp://SECRET.test", "not an http:// or https:// URL"},
        {"base-url", "http://a.test/SECRET\nb", "not an http:// or https:// URL"},
        {"base-url", "http://u:SECRET@a.test", "user name"},
    };
    for (size_t i = 0; i < TB_COUNT(rows); i++) {
        write_good(*state);
        const char *path = tb_test_write(*state, rows[i][0], tb_str(rows[i][1]));
        const tb_str_t error = read_bad(*state);
        assert_true(tb_str_starts(error, path));
        assert_has(error, rows[i][2]);
        assert_false(tb_str_has(error, "SECRET"));
        remove(path);
    }
}

static void test_an_unreadable_base_url_does_not_mean_the_vendors(void **state) {
    write_good(*state);
    assert_int_equal(symlink("nowhere", tb_test_path(*state, "base-url")), 0);
    assert_has(read_bad(*state), "base-url: No such file");
}

static void test_a_key_is_bounded(void **state) {
    const tb_test_t *test = *state;
    write_good(test);
    tb_test_write(test, "api-key", tb_pool_printf(test->pool, "%0*d", TB_KEY_MAX, 0));
    assert_int_equal(read_good(test, &(tb_assignment_t){0}).key.len, TB_KEY_MAX);
    tb_test_write(test, "api-key", tb_pool_printf(test->pool, "%0*d", TB_KEY_MAX + 1, 0));
    assert_has(read_bad(test), "api-key is larger than the limit");
}

int main(void) {
    const struct CMUnitTest tests[] = {
        TB_TEST(test_three_files_are_enough),
        TB_TEST(test_echo_needs_one),
        TB_TEST(test_the_directory_wins_and_the_settings_fill_in),
        TB_TEST(test_the_profile_has_what_the_directory_says),
        TB_TEST(test_a_bad_file_is_named_and_never_quoted),
        TB_TEST(test_an_unreadable_base_url_does_not_mean_the_vendors),
        TB_TEST(test_a_key_is_bounded),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
