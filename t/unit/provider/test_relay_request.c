/* In this file, JSON is written with ' for ". */
#include "provider/relay_request.h"
#include "support/unit.h"

#define LOCAL "http://127.0.0.1:1/v1"

typedef struct {
    tb_endpoint_t endpoint;
    const char *body;
    const char *url;   /* LOCAL by default. */
    const char *model; /* "m" by default, which is also what the agent asks for. */
    const char *extra;
    uint32_t limit;
    bool has_query;
    tb_headers_t headers;
    tb_relay_options_t options;
} case_t;

typedef struct {
    tb_relay_post_t made;
    tb_str_t body, changes;
    tb_turn_error_t error;
} result_t;

static tb_str_t swap(tb_pool_t *pool, tb_str_t text, char from, char to) {
    text = tb_pool_copy(pool, text);
    for (size_t i = 0; i < text.len; i++)
        if (text.ptr[i] == from)
            ((char *)text.ptr)[i] = to;
    return text;
}

static result_t make(void **state, case_t given) {
    tb_pool_t *pool = ((tb_test_t *)*state)->pool;
    tb_target_t target = {&tb_provider_openai, .model = tb_str(given.model ? given.model : "m"),
                          .protocols = UINT32_MAX, .max_tokens = given.limit ? given.limit : 8192,
                          .is_limited = given.limit > 0};
    assert_true(
        tb_url_parse(pool, given.url ? given.url : LOCAL, &target.base_url, &(tb_err_t){0}));
    const tb_relay_request_t relay = {given.endpoint, given.has_query, given.headers,
                                      swap(pool, tb_str(given.body), '\'', '"'),
                                      .asked_model = TB_STR("m")};
    const tb_assignment_t assignment = {.relay = &relay,
                                        .extra = swap(pool, tb_str(given.extra), '\'', '"')};
    result_t result = {0};
    if (!tb_relay_request_make(pool, &target, &assignment, given.options, &result.made,
                               &result.error))
        return result;
    result.body = swap(pool, tb_buf_str(&result.made.post.body), '"', '\'');
    result.changes = swap(pool, result.made.changes, '"', '\'');
    tb_buf_free(&result.made.post.body);
    return result;
}

static void test_a_body_that_needs_no_change_keeps_its_bytes(void **state) {
    const char *body = "{ 'model' : '\\u006d',\n'n':1.50, 'x':[[12345678901234567890123]] }";
    const result_t result = make(state, (case_t){TB_ENDPOINT_CHAT, .body = body});
    assert_str(result.body, body);
    assert_str(result.changes, "[]");
    assert_null(result.made.added_field);
}

static void test_extra_replaces_the_agents_field_in_any_spelling(void **state) {
    const result_t result =
        make(state, (case_t){TB_ENDPOINT_CHAT, "{'model':'m','TopP':1,'seed':1,'user':'u'}",
                             .model = "n", .extra = "{'top_p':0.5,'seed':2,'user':'u'}"});
    assert_str(result.body, "{'model':'n','seed':2,'user':'u','top_p':0.5}");
    assert_str(result.changes, "['model set to n','top_p set by extra','seed set by extra']");
}

static void test_the_limit_is_capped_or_added(void **state) {
    static const struct {
        tb_endpoint_t endpoint;
        const char *url, *given, *sent;
    } rows[] = {
        {TB_ENDPOINT_MESSAGES, LOCAL, ",'max_tokens':101", ",'max_tokens':100"},
        {TB_ENDPOINT_MESSAGES, LOCAL, ",'max_tokens':1e2", ",'max_tokens':1e2"},
        {TB_ENDPOINT_CHAT, LOCAL, "", ",'max_tokens':100"},
        {TB_ENDPOINT_CHAT, LOCAL, ",'max_tokens':null", ",'max_tokens':100"},
        {TB_ENDPOINT_CHAT, LOCAL, ",'max\\u005ftokens':'999'", ",'max\\u005ftokens':100"},
        {TB_ENDPOINT_CHAT, LOCAL, ",'max_tokens':5,'n_predict':-1",
         ",'max_tokens':5,'n_predict':100"},
        {TB_ENDPOINT_CHAT, LOCAL, ",'num_predict':-1", ",'num_predict':100,'max_tokens':100"},
        {TB_ENDPOINT_CHAT, LOCAL, ",'max_completion_tokens':5",
         ",'max_completion_tokens':5,'max_tokens':5"},
        {TB_ENDPOINT_CHAT, "https://api.openai.com", ",'store':false",
         ",'store':false,'max_completion_tokens':100"},
        {TB_ENDPOINT_CHAT, "https://api.openai.com", ",'store':false,'max_tokens':0",
         ",'store':false,'max_tokens':100"},
        {TB_ENDPOINT_RESPONSES, LOCAL, ",'store':false", ",'store':false,'max_output_tokens':100"},
        {TB_ENDPOINT_GEMINI, LOCAL, "", ",'generationConfig':{'maxOutputTokens':100}"},
        {TB_ENDPOINT_GEMINI, LOCAL, ",'generation_config':{'max_output_tokens':500}",
         ",'generation_config':{'max_output_tokens':100}"},
        {TB_ENDPOINT_MESSAGES_COUNT, LOCAL, "", ""},
        {TB_ENDPOINT_EMBEDDINGS, LOCAL, "", ""},
    };
    tb_pool_t *pool = ((tb_test_t *)*state)->pool;
    for (size_t i = 0; i < TB_COUNT(rows); i++) {
        const char *body = tb_pool_printf(pool, "{'model':'m'%s}", rows[i].given).ptr;
        assert_str(make(state, (case_t){rows[i].endpoint, body, rows[i].url, .limit = 100}).body,
                   tb_pool_printf(pool, "{'model':'m'%s}", rows[i].sent).ptr);
    }
}

static void test_a_limit_in_another_spelling_is_refused(void **state) {
    const result_t result =
        make(state, (case_t){TB_ENDPOINT_CHAT, "{'model':'m','Max_Tokens':999}", .limit = 100});
    assert_int_equal(result.error.code, 400);
    assert_has(result.error.message, "max_tokens");
}

static void test_geminis_settings_are_merged_and_its_model_is_escaped(void **state) {
    result_t result =
        make(state, (case_t){TB_ENDPOINT_GEMINI_STREAM, "{'generationConfig':{'topK':1,'seed':1}}",
                             .model = "models/a/b?", .has_query = true,
                             .extra = "{'generationConfig':{'seed':2}}"});
    assert_str(result.body, "{'generationConfig':{'topK':1,'seed':2}}");
    assert_string_equal(result.made.post.url,
                        LOCAL "/v1beta/models/a%2Fb%3F:streamGenerateContent?alt=sse");
    result = make(state, (case_t){TB_ENDPOINT_GEMINI_COUNT,
                                  "{'generateContentRequest':{'model':'models/m'}}", .model = "n"});
    assert_str(result.body, "{'generateContentRequest':{'model':'models/n'}}");
}

static void test_store_is_turned_off(void **state) {
    static const struct {
        case_t given;
        const char *sent;
        bool can_be_omitted;
    } rows[] = {
        {{TB_ENDPOINT_RESPONSES, .body = "{'model':'m'}"}, "{'model':'m','store':false}", true},
        {{TB_ENDPOINT_RESPONSES, "{'model':'m'}", .options.omits_added_field = true},
         .sent = "{'model':'m'}"},
        {{TB_ENDPOINT_RESPONSES, "{'model':'m','store':true}", .options.omits_added_field = true},
         .sent = "{'model':'m','store':false}"},
        {{TB_ENDPOINT_RESPONSES, "{'model':'m'}", .extra = "{'store':true}"},
         .sent = "{'model':'m','store':true}"},
        {{TB_ENDPOINT_CHAT, .body = "{'model':'m','store':1}"},
         .sent = "{'model':'m','store':false}"},
        {{TB_ENDPOINT_CHAT, "{'model':'m'}", .url = "https://a.openai.azure.com"},
         .sent = "{'model':'m','store':false}"},
        {{TB_ENDPOINT_GEMINI, "{}", .url = "https://generativelanguage.googleapis.com"},
         .sent = "{'store':false}"},
        {{TB_ENDPOINT_GEMINI, .body = "{}"}, .sent = "{}"},
    };
    for (size_t i = 0; i < TB_COUNT(rows); i++) {
        const result_t result = make(state, rows[i].given);
        assert_str(result.body, rows[i].sent);
        assert_int_equal(result.made.added_field != NULL, rows[i].can_be_omitted);
    }
}

static void test_usage_is_asked_for_and_hidden_only_if_we_asked(void **state) {
    const char *asked = "{'model':'m','stream':true,'stream_options':{'a':1,'include_usage':true}}";
    result_t result = make(state, (case_t){TB_ENDPOINT_CHAT, .body = asked});
    assert_str(result.body, asked);
    assert_false(result.made.hides_usage);
    result = make(state, (case_t){TB_ENDPOINT_CHAT,
                                  .body = "{'model':'m','stream':true,'stream_options':{'a':1}}"});
    assert_str(result.body, asked);
    assert_true(result.made.hides_usage);
}

static void test_only_the_protocols_headers_pass(void **state) {
    tb_header_t headers[] = {{TB_STR("x-api-key"), TB_STR("k")},
                             {TB_STR("anthropic-beta"), TB_STR("a, b")}};
    const case_t given = {TB_ENDPOINT_MESSAGES, "{'model':'m'}", .headers = {headers, 2}};
    const char *const *lines = make(state, given).made.post.headers;
    assert_string_equal(lines[0], "anthropic-beta: a, b");
    assert_string_equal(lines[1], "anthropic-version: 2023-06-01");
    assert_null(lines[2]);
    headers[1].value = TB_STR("a\r\nhost: b");
    assert_has(make(state, given).error.message, "anthropic-beta is not plain ASCII");
}

static void test_a_passed_name_is_checked(void **state) {
    case_t given = {TB_ENDPOINT_CHAT, "{'model':'m'}", .options.is_model_passed = true};
    const char *const bad[] = {"",
                               "..",
                               "a/../b",
                               "./a",
                               "a\nb",
                               "\xff",
                               tb_pool_printf(((tb_test_t *)*state)->pool, "%0256d", 0).ptr};
    for (size_t i = 0; i < TB_COUNT(bad); i++) {
        given.model = bad[i];
        assert_int_equal(make(state, given).error.code, 400);
    }
    given.model = "org/a..b:1";
    assert_str(make(state, given).body, "{'model':'org/a..b:1'}");
}

int main(void) {
    const struct CMUnitTest tests[] = {
        TB_TEST(test_a_body_that_needs_no_change_keeps_its_bytes),
        TB_TEST(test_extra_replaces_the_agents_field_in_any_spelling),
        TB_TEST(test_the_limit_is_capped_or_added),
        TB_TEST(test_a_limit_in_another_spelling_is_refused),
        TB_TEST(test_geminis_settings_are_merged_and_its_model_is_escaped),
        TB_TEST(test_store_is_turned_off),
        TB_TEST(test_usage_is_asked_for_and_hidden_only_if_we_asked),
        TB_TEST(test_only_the_protocols_headers_pass),
        TB_TEST(test_a_passed_name_is_checked),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
