#include "job/base_url.h"
#include "support/unit.h"

static void each_spelling_gives_the_base(void **state) {
    static const char *const rows[][3] = {
        {"anthropic", "https://a.test/v1/", "https://a.test"},
        {"anthropic", "https://a.test/gw/v1/messages", "https://a.test/gw"},
        {"anthropic", "https://a.test/v1/v1/messages", "https://a.test/v1"},
        {"anthropic", "https://a.test/v1/account/anthropic", "https://a.test/v1/account/anthropic"},
        {"openai", "https://a.test/v1/chat/completions?b=1", "https://a.test/v1?b=1"},
        {"openai", "https://a.test/v1/responses", "https://a.test/v1"},
        {"openai", "https://a.test/v1beta/openai/", "https://a.test/v1beta/openai"},
        {"openai", "https://a.test", "https://a.test"},
        {"openai", "https://api.openai.com", "https://api.openai.com/v1"},
        {"gemini", "https://a.test/v1beta", "https://a.test"},
        {"gemini", "https://a.test/v1beta/models/", "https://a.test"},
        {"gemini", "https://a.test/v1beta/models/m:streamGenerateContent?alt=sse",
         "https://a.test"},
        {"gemini", "https://generativelanguage.googleapis.com/v1",
         "https://generativelanguage.googleapis.com"},
        {"anthropic", "https://Bedrock-Runtime.r.amazonaws.com/",
         "https://Bedrock-Runtime.r.amazonaws.com/anthropic"},
        {"anthropic", "https://a.services.ai.azure.com/v1",
         "https://a.services.ai.azure.com/anthropic"},
        {"openai", "https://bedrock-mantle.r.api.aws",
         "https://bedrock-mantle.r.api.aws/openai/v1"},
        {"openai", "https://a.openai.azure.com/openai/", "https://a.openai.azure.com/openai/v1"},
        {"openai", "https://a.test/openai/deployments/d/embeddings?api-version=2024-10-21",
         "https://a.test/openai/deployments/d?api-version=2024-10-21"},
        {"openai", "https://a.openai.azure.com.test", "https://a.openai.azure.com.test"},
        {"gemini", "https://aiplatform.eu.rep.googleapis.com/v1",
         "https://aiplatform.eu.rep.googleapis.com/v1/publishers/google"},
        {"gemini", "https://a.test/v1/publishers/google/models/m:generateContent",
         "https://a.test/v1/publishers/google"},
        {"gemini", "https://a.test/v1beta/openai", "change the provider to openai"},
        {"anthropic", "https://a.test/v1/chat/completions", "change the provider to openai"},
        {"openai", "https://a.test/v1/messages", "change the provider to anthropic"},
    };
    const tb_test_t *test = *state;
    for (size_t i = 0; i < TB_COUNT(rows); i++) {
        tb_url_t url;
        tb_err_t err;
        assert_true(tb_url_parse(test->pool, rows[i][1], &url, &err));
        if (tb_base_url_normalize(test->pool, tb_provider_find(tb_str(rows[i][0])), &url, &err))
            assert_string_equal(tb_url_join(test->pool, &url, ""), rows[i][2]);
        else
            assert_has(tb_str(err.text), rows[i][2]);
    }
}

int main(void) {
    const struct CMUnitTest tests[] = {TB_TEST(each_spelling_gives_the_base)};
    return cmocka_run_group_tests(tests, NULL, NULL);
}
