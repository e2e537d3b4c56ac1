#include "provider/strict_form.h"
#include "support/talk.h"

#define LONG_ID "call_0123456789abcdef"
#define SHORT_ID "4a03c5c8c" /* The id that is made from it. */

/* A call, its result, and then two messages of the user's. */
static tb_talk_t *talk_after_a_call(void **state, const tb_provider_t *provider) {
    tb_talk_t *talk = tb_talk_with(state, provider);
    talk->assignment.system = TB_STR("be brief");
    tb_talk_add_call(talk, tb_talk_say(talk, TB_ASSISTANT, NULL), LONG_ID, "ls");
    tb_talk_result(talk, LONG_ID, "ok");
    tb_talk_say(talk, TB_USER, "one");
    tb_talk_say(talk, TB_USER, "two");
    return talk;
}

static void test_the_plainest_chat_request(void **state) {
    tb_talk_t *talk = talk_after_a_call(state, &tb_provider_openai);
    talk->assignment.cutbacks = TB_STRICT_FORM | TB_NO_OPTIONAL_FIELDS;
    talk->assignment.extra = TB_STR("{\"seed\":1}");
    assert_str(tb_talk_request(talk),
               "{'stream':true,'max_tokens':8192,'model':'m','messages':["
               "{'role':'user','content':'be brief\\n\\nhi'},"
               "{'role':'assistant','content':'','tool_calls':[{'type':'function','id':'" SHORT_ID
               "','function':{'name':'ls','arguments':'{}'}}]},"
               "{'role':'tool','content':'ok','tool_call_id':'" SHORT_ID "'},"
               "{'role':'assistant','content':'" TB_AFTER_RESULTS "'},"
               "{'role':'user','content':'one\\n\\ntwo'}],'seed':1}");
}

static void test_the_plainest_anthropic_request(void **state) {
    tb_talk_t *talk = talk_after_a_call(state, &tb_provider_anthropic);
    assert_has(tb_talk_request(talk), "cache_control");
    talk->assignment.cutbacks = TB_STRICT_FORM | TB_NO_OPTIONAL_FIELDS;
    const tb_str_t body = tb_talk_request(talk);
    assert_int_equal(tb_talk_count(body, "cache_control"), 0);
    assert_int_equal(tb_talk_count(body, "'" SHORT_ID "'"), 2);
    assert_has(body, "{'role':'assistant','content':[{'type':'text','text':'" TB_AFTER_RESULTS);
}

static void test_the_plainest_gemini_request(void **state) {
    tb_talk_t *talk = talk_after_a_call(state, &tb_provider_gemini);
    talk->assignment.cutbacks = TB_STRICT_FORM;
    const tb_str_t body = tb_talk_request(talk);
    assert_int_equal(tb_talk_count(body, "systemInstruction"), 0);
    assert_has(body, "[{'text':'be brief'},{'text':'hi'}]");
    assert_has(body, "{'role':'model','parts':[{'text':'" TB_AFTER_RESULTS "'}]},{'role':'user'");
}

static void test_an_id_that_was_made_is_not_used_twice(void **state) {
    tb_talk_t *talk = talk_after_a_call(state, &tb_provider_openai);
    tb_talk_add_call(talk, tb_talk_say(talk, TB_ASSISTANT, NULL), SHORT_ID, "ls");
    tb_talk_result(talk, SHORT_ID, "ok");
    const tb_message_t *msgs = tb_strict_form_ids(talk->pool, &talk->assignment)->messages;
    assert_str(msgs[1].calls[0].id, SHORT_ID);
    assert_false(tb_str_is(msgs[5].calls[0].id, SHORT_ID));
    assert_int_equal(msgs[5].calls[0].id.len, 9);
    assert_true(tb_str_eq(msgs[5].calls[0].id, msgs[6].call_id));
}

static void test_mistral_is_known_by_its_host_or_its_models(void **state) {
    static const struct {
        const char *url, *model;
        size_t short_ids, usage_options;
    } rows[] = {
        {"https://api.mistral.ai/v1", "m", 2, 0},
        {"http://127.0.0.1", "mistralai/Mixtral-8x22B", 2, 1},
        {"http://127.0.0.1", "Devstral-Small.gguf", 2, 1},
        {"http://mistral.ai.test", "kimi-k2", 0, 1},
    };
    tb_talk_t *talk = talk_after_a_call(state, &tb_provider_openai);
    for (size_t i = 0; i < TB_COUNT(rows); i++) {
        assert_true(tb_url_parse(talk->pool, rows[i].url, &talk->target.base_url, &(tb_err_t){0}));
        talk->target.model = tb_str(rows[i].model);
        const tb_str_t body = tb_talk_request(talk);
        assert_int_equal(tb_talk_count(body, SHORT_ID), rows[i].short_ids);
        assert_int_equal(tb_talk_count(body, "stream_options"), rows[i].usage_options);
        assert_has(body, "'role':'system'");
    }
}

int main(void) {
    const struct CMUnitTest tests[] = {
        TB_TALK_TEST(test_the_plainest_chat_request),
        TB_TALK_TEST(test_the_plainest_anthropic_request),
        TB_TALK_TEST(test_the_plainest_gemini_request),
        TB_TALK_TEST(test_an_id_that_was_made_is_not_used_twice),
        TB_TALK_TEST(test_mistral_is_known_by_its_host_or_its_models),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
