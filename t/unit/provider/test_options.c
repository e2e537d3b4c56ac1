#include "protocol/model_traits.h"
#include "provider/stop_filter.h"
#include "support/talk.h"

static tb_talk_t *begin(void **state, const tb_provider_t *provider, const char *model) {
    tb_talk_t *talk = tb_talk_with(state, provider);
    talk->target.model = tb_str(model);
    return talk;
}

static void test_a_model_is_known_by_its_name_after_any_prefix(void **state) {
    (void)state;
    const struct {
        const char *name;
        uint32_t max_tokens;
    } rows[] = {
        {"gpt-4o-mini", 16384},
        {"openai/GPT-4.1", 32768},
        {"ft:gpt-4o:acme", 16384},
        {"o3-mini", 100000},
        {"models/gemini-2.5-pro", 65536},
        {"global.anthropic.claude-opus-5-5", 128000},
        {"claude-opus-4-1@20250805", 32000},
        {"gpt-oss-120b", 0},
        {"qwen3-claude-opus-distill", 0},
        {"o", 0},
        {"", 0},
    };
    for (size_t i = 0; i < TB_COUNT(rows); i++)
        assert_int_equal(tb_model_traits(tb_str(rows[i].name)).max_tokens, rows[i].max_tokens);
}

static void test_the_default_limit_leaves_room_for_reasoning_and_fits_the_model(void **state) {
    tb_talk_t *talk = begin(state, &tb_provider_openai, "o3");
    assert_has(tb_talk_request(talk), "'max_tokens':32000,");
    talk->target.model = TB_STR("gpt-4-turbo");
    assert_has(tb_talk_request(talk), "'max_tokens':4096,");
    talk->target.model = TB_STR("llama");
    assert_has(tb_talk_request(talk), "'max_tokens':8192,");
}

static void test_only_the_vendors_are_asked_not_to_store(void **state) {
    const struct {
        const tb_provider_t *provider;
        const char *url;
        size_t count;
    } rows[] = {
        {&tb_provider_openai, "https://api.openai.com/v1", 1},
        {&tb_provider_openai, "https://a.openai.azure.com/openai/v1", 1},
        {&tb_provider_openai, "https://api.mistral.ai/v1", 0},
        {&tb_provider_gemini, "https://generativelanguage.googleapis.com", 1},
        {&tb_provider_gemini, "https://aiplatform.googleapis.com", 0},
    };
    for (size_t i = 0; i < TB_COUNT(rows); i++) {
        tb_talk_t *talk = begin(state, rows[i].provider, "m");
        assert_true(tb_url_parse(talk->pool, rows[i].url, &talk->target.base_url, &(tb_err_t){0}));
        talk->assignment.extra = TB_STR("");
        assert_int_equal(tb_talk_count(tb_talk_request(talk), "'store':false"), rows[i].count);
        talk->assignment.extra = tb_talk_json(talk, "{'store':true}");
        assert_int_equal(tb_talk_count(tb_talk_request(talk), "'store':false"), 0);
    }
}

/* tb_talk_request fails on a repeated key. */
static void test_no_extra_repeats_the_key_of_an_option(void **state) {
    const struct {
        const tb_provider_t *provider;
        const char *model, *extra;
    } rows[] = {
        {&tb_provider_anthropic, "claude-sonnet-4-6",
         "{'temperature':1,'top_p':1,'stop_sequences':[],'tool_choice':{},'thinking':{},"
         "'output_config':{'effort':'low','format':{}}}"},
        {&tb_provider_anthropic, "claude-sonnet-4-6", "{'output_config':{'effort':'low'}}"},
        {&tb_provider_anthropic, "claude-sonnet-4-5", "{'thinking':{},'output_config':{'a':1}}"},
        {&tb_provider_openai, "m",
         "{'temperature':1,'top_p':1,'stop':[],'tool_choice':'none','parallel_tool_calls':true,"
         "'response_format':{},'reasoning_effort':'low'}"},
        {&tb_provider_gemini, "m",
         "{'toolConfig':{},'generationConfig':{'temperature':1,'topP':1,'stopSequences':[],"
         "'responseMimeType':'a','thinkingConfig':{'thinkingLevel':'LOW','includeThoughts':true}}"
         "}"},
    };
    tb_talk_add_tool(*state, "ls", "");
    for (size_t i = 0; i < TB_COUNT(rows); i++) {
        tb_talk_t *talk = begin(state, rows[i].provider, rows[i].model);
        talk->assignment.extra = tb_talk_json(talk, rows[i].extra);
        talk->assignment.options = (tb_options_t){
            .has_temperature = true,
            .has_top_p = true,
            .stop_sequences = &TB_STR("x"),
            .stop_sequence_count = 1,
            .tool_choice = TB_CHOICE_ANY,
            .allows_one_call = true,
            .schema = tb_talk_json(talk, "{'type':'string'}"),
            .effort = TB_EFFORT_HIGH,
            .shows_reasoning = true,
        };
        assert_true(tb_talk_request(talk).len > 0);
        assert_true(tb_completion_notes(talk->completion)->count > 0);
    }
}

static void test_anthropic_gets_a_closed_schema(void **state) {
    tb_talk_t *talk = begin(state, &tb_provider_anthropic, "m");
    talk->assignment.options.schema = tb_talk_json(
        talk, "{'$schema':'s','type':'object','properties':{'minimum':{'oneOf':[{'$ref':'#/$defs/"
              "a'},true]}},'$defs':{'a':{'description':'d','type':'array','maxItems':2,'items':"
              "{'properties':{'b':{'const':1}},'additionalProperties':true}}}}");
    assert_has(tb_talk_request(talk),
               "'schema':{'type':'object','properties':{'minimum':{'anyOf':[{'$ref':'#/$defs/a'},"
               "true]}},'$defs':{'a':{'type':'array','items':{'properties':{'b':{'const':1}},"
               "'additionalProperties':false},'description':'d\\nMust also match this schema: "
               "{\\'maxItems\\':2}'}},'additionalProperties':false}");
}

static void test_a_stop_sequence_is_found_wherever_the_text_is_split(void **state) {
    (void)state;
    const tb_str_t text = TB_STR("aéaab aaéb rest"), sequences[] = {TB_STR("z"), TB_STR("aéb")};
    for (size_t count = 1; count <= 2; count++) {
        for (size_t split = 0; split <= text.len; split++) {
            tb_stop_filter_t filter = {.sequences = sequences, .count = count};
            tb_buf_t passed = {0};
            tb_buf_add(&passed, tb_stop_filter_add(&filter, (tb_str_t){text.ptr, split}, false));
            tb_buf_add(&passed, tb_stop_filter_add(&filter, tb_str_skip(text, split), true));
            assert_str(tb_buf_str(&passed), count == 1 ? text.ptr : "aéaab a");
            tb_buf_free(&passed);
            tb_stop_filter_free(&filter);
        }
    }
}

static void test_echo_stops_at_a_sequence_or_the_limit_and_refuses_a_schema(void **state) {
    tb_talk_t *talk = begin(state, &tb_provider_echo, "echo");
    tb_options_t *options = &talk->assignment.options;
    tb_talk_say(talk, TB_USER, "one two three");
    *options = (tb_options_t){.stop_sequences = &TB_STR(" t"), .stop_sequence_count = 1};
    tb_talk_request(talk);
    assert_str(tb_talk_answer(talk)->msg.blocks[0].data, "one");
    *options = (tb_options_t){.max_tokens = 2, .has_temperature = true};
    tb_talk_request(talk);
    assert_str(tb_talk_events(talk), "one two ");
    assert_int_equal(tb_talk_answer(talk)->stop, TB_MAX_TOKENS);
    assert_has(tb_talk_answer(talk)->notice, "temperature was left out");
    options->schema = TB_STR("{}");
    tb_talk_request(talk);
    assert_int_equal(tb_talk_error(talk)->code, 400);
    assert_str(tb_talk_events(talk), "");
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_a_model_is_known_by_its_name_after_any_prefix),
        TB_TALK_TEST(test_the_default_limit_leaves_room_for_reasoning_and_fits_the_model),
        TB_TALK_TEST(test_only_the_vendors_are_asked_not_to_store),
        TB_TALK_TEST(test_no_extra_repeats_the_key_of_an_option),
        TB_TALK_TEST(test_anthropic_gets_a_closed_schema),
        cmocka_unit_test(test_a_stop_sequence_is_found_wherever_the_text_is_split),
        TB_TALK_TEST(test_echo_stops_at_a_sequence_or_the_limit_and_refuses_a_schema),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
