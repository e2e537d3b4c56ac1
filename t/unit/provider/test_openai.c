#include "history/limits.h"
#include "provider/cloud.h"
#include "support/talk.h"

#define DELTA(members) "{'choices':[{'delta':{" members "},'finish_reason':null}],'usage':null}\n"
#define PART(members, function) DELTA("'tool_calls':[{" members "'function':{" function "}}]")
#define FINISH(reason) "{'choices':[{'delta':{},'finish_reason':'" reason "'}]}\n"

static tb_talk_t *ask(void **state, const char *events) {
    tb_talk_t *talk = tb_talk_with(state, &tb_provider_openai);
    tb_talk_request(talk);
    tb_talk_feed(talk, events);
    return talk;
}

static void test_a_request_puts_results_first_and_their_images_after(void **state) {
    tb_talk_t *talk = tb_talk_with(state, &tb_provider_openai);
    talk->assignment.system = TB_STR("be brief");
    tb_talk_add_tool(talk, "ls", "{'type':'object'}");
    tb_message_t *calls = tb_talk_say(talk, TB_ASSISTANT, NULL);
    tb_talk_add_call(talk, calls, "f.ls:0", "ls");
    tb_talk_add_call(talk, calls, "b", "ls");
    tb_talk_add_image(talk, tb_talk_result(talk, "f.ls:0", "see"), 1, 33);
    tb_talk_result(talk, "b", NULL)->is_error = true;
    tb_talk_say(talk, TB_USER, "well?");
    tb_talk_say(talk, TB_ASSISTANT, "one");
    tb_talk_say(talk, TB_ASSISTANT, "two");
    tb_talk_say(talk, TB_USER, "go");
    assert_str(
        tb_talk_request(talk),
        "{'stream':true,'stream_options':{'include_usage':true},'max_tokens':8192,'model':'m',"
        "'tools':[{'type':'function','function':{'name':'ls','parameters':"
        "{'type':'object','properties':{}}}}],"
        "'messages':[{'role':'system','content':'be brief'},{'role':'user','content':'hi'},"
        "{'role':'assistant','content':null,'tool_calls':["
        "{'type':'function','id':'f.ls:0','function':{'name':'ls','arguments':'{}'}},"
        "{'type':'function','id':'b','function':{'name':'ls','arguments':'{}'}}]},"
        "{'role':'tool','content':'see\\n[An image, which the next message holds.]',"
        "'tool_call_id':'f.ls:0'},"
        "{'role':'tool','content':'Error: (no output)','tool_call_id':'b'},"
        "{'role':'user','content':[{'type':'text','text':'[An image that a tool returned:]'},"
        "{'type':'image_url','image_url':{'url':"
        "'data:image/png;base64,iVBORw0KGgoAAAANSUhEUgAAAAEAAAABAAAAAAAAAAAA'}},"
        "{'type':'text','text':'well?'}]},"
        "{'role':'assistant','content':'one\\n\\ntwo'},{'role':'user','content':'go'}]}");
}

static void test_long_names_and_ids_are_shortened(void **state) {
    tb_talk_t *talk = tb_talk_with(state, &tb_provider_openai);
    const char *name = tb_pool_printf(talk->pool, "%065d", 0).ptr, *id = name + 24;
    tb_talk_add_call(talk, tb_talk_say(talk, TB_ASSISTANT, NULL), id, name);
    tb_talk_result(talk, id, "done");
    const tb_str_t body = tb_talk_request(talk);
    assert_has(body, tb_pool_printf(talk->pool, "'name':'%.53s_", name).ptr);
    assert_int_equal(tb_talk_count(body, "id':'call_"), 2);
}

static void test_the_address_decides_the_limit_field_and_the_key_header(void **state) {
    static const char *const rows[][4] = {
        {"https://api.openai.com/v1/", "'max_completion_tokens':", "Authorization: Bearer ",
         "https://api.openai.com/v1/chat/completions"},
        {"http://api.openai.com.test:81", "'max_tokens':", "Authorization: Bearer ",
         "http://api.openai.com.test:81/chat/completions"},
        {"https://x.OpenAI.azure.com/openai/v1", "'max_completion_tokens':", "api-key: ",
         "https://x.OpenAI.azure.com/openai/v1/chat/completions"},
        {"http://[::1]/d/?api-version=1",
         "'max_completion_tokens':", "api-key: ", "http://[::1]/d/chat/completions?api-version=1"},
    };
    tb_talk_t *talk = tb_talk_with(state, &tb_provider_openai);
    for (size_t i = 0; i < TB_COUNT(rows); i++) {
        assert_true(tb_url_parse(talk->pool, rows[i][0], &talk->target.base_url, &(tb_err_t){0}));
        assert_has(tb_talk_request(talk), rows[i][1]);
        assert_string_equal(tb_cloud_key_prefix(&talk->target), rows[i][2]);
        assert_string_equal(talk->post.url, rows[i][3]);
    }
    talk->target.max_tokens_field = "max_tokens";
    assert_has(tb_talk_request(talk), "'max_tokens':");
}

static void test_a_stream_gives_text_and_the_usage_that_follows_it(void **state) {
    tb_talk_t *talk = ask(state, "{'choices':[],'id':'','error':null}\n");
    tb_talk_feed(talk,
                 DELTA("'content':'a','reasoning':'no'") DELTA("'content':null,'refusal':'b'"));
    tb_talk_feed(talk, DELTA("'content':[{'type':'text','text':'c'}]") FINISH("stop"));
    tb_talk_feed(talk, "{'choices':[],'usage':{'prompt_tokens':9,'completion_tokens':2,"
                       "'prompt_tokens_details':{'cached_tokens':4}}}\n"
                       "{'choices':[{'finish_reason':null}]}\n[DONE]");
    assert_non_null(tb_completion_ending(talk->completion));
    const tb_answer_t *answer = tb_talk_answer(talk);
    assert_int_equal(answer->stop, TB_END_TURN);
    assert_str(answer->msg.blocks[0].data, "abc");
    assert_str(answer->msg.provider_state, "");
    assert_memory_equal(&answer->usage, (&(tb_usage_t){9, 2, .cached_input_tokens = 4}),
                        sizeof(tb_usage_t));
}

static void test_only_a_good_finish_reason_makes_an_answer(void **state) {
    assert_int_equal(tb_talk_answer(ask(state, FINISH("length")))->stop, TB_MAX_TOKENS);
    assert_int_equal(tb_talk_answer(ask(state, FINISH("tool_calls")))->stop, TB_END_TURN);
    assert_int_equal(tb_talk_error(ask(state, DELTA("'content':'a'")))->code, 502);
    assert_int_equal(tb_talk_error(ask(state, DELTA("'content':'a'") "[DONE]"))->code, 502);
    assert_int_equal(tb_talk_error(ask(state, FINISH("error")))->code, 502);
    assert_int_equal(tb_talk_error(ask(state, FINISH("content_filter")))->kind, TB_ERROR_INPUT);
    assert_int_equal(tb_talk_error(ask(state, "{'cho\n" FINISH("stop")))->code, 502);
}

static void test_interleaved_calls_are_passed_on_one_after_the_other(void **state) {
    tb_talk_t *talk = ask(state, PART("'index':0,'id':'x',", "'name':'f','arguments':'{\\'a\\':'"));
    tb_talk_feed(talk, PART("'index':1,'id':'y',", "'name':'g','arguments':'{'"));
    tb_talk_feed(talk, PART("'index':0,", "'arguments':'\\'}\\\\\\'}\\''"));
    assert_str(tb_talk_events(talk), "<x f>{'a':'}\\'}'");
    tb_talk_feed(talk, PART("'index':0,", "'arguments':'}'"));
    assert_str(tb_talk_events(talk), "<x f>{'a':'}\\'}'}<y g>{");
    tb_talk_feed(talk, PART("'index':1,'id':'y',", "'name':'g','arguments':'}'") FINISH("stop"));
    assert_int_equal(tb_talk_answer(talk)->stop, TB_TOOL_USE);
    assert_int_equal(tb_talk_answer(talk)->msg.call_count, 2);
}

static void test_calls_are_told_apart_without_index_or_id(void **state) {
    tb_talk_t *talk = ask(state, PART("'index':0,'id':'x',", "'name':'f','arguments':''"));
    tb_talk_feed(talk, PART("'index':0,'id':'y',", "'name':'f','arguments':{'n':1}"));
    tb_talk_feed(talk, PART("'index':0,'id':'y',", "'name':'f','arguments':{'n':2}"));
    tb_talk_feed(talk, PART("'id':'',", "'name':'f','arguments':{'n':3}") PART("", "'name':'g'"));
    tb_talk_feed(talk, FINISH("stop"));
    const tb_message_t *msg = &tb_talk_answer(talk)->msg;
    assert_int_equal(msg->call_count, 5);
    assert_str(msg->calls[1].input, "{\"n\":1}");
    assert_has(tb_talk_events(talk), "<x f><y f>{'n':1}<call_");
    assert_int_equal(tb_talk_count(tb_talk_events(talk), "<call_"), 3);
    assert_false(tb_str_eq(msg->calls[2].id, msg->calls[3].id));
}

static void test_a_bad_call_fails_the_turn(void **state) {
    const tb_turn_error_t *error =
        tb_talk_error(ask(state, PART("", "'name':'f','arguments':'[1]'") FINISH("tool_calls")));
    assert_int_equal(error->code, 502);
    assert_has(error->message, "not a JSON object");
    error = tb_talk_error(ask(state, PART("", "'arguments':'{}'") FINISH("tool_calls")));
    assert_has(error->message, "no name");
}

static void test_an_answer_is_bounded(void **state) {
    tb_talk_t *talk = ask(state, "");
    for (int i = 0; i <= TB_CALLS_MAX; i++) {
        assert_null(tb_completion_ending(talk->completion));
        tb_talk_feed(talk, PART("", "'name':'f','arguments':'{}'"));
    }
    assert_has(tb_talk_error(talk)->message, "more tool calls");

    const char *mebibyte =
        tb_pool_printf(talk->pool, DELTA("'content':'%0*d','reasoning_content':'%0*d'"),
                       (int)TB_MIB / 2, 0, (int)TB_MIB / 2, 0)
            .ptr;
    ask(state, "");
    for (size_t i = 0; i <= TB_ANSWER_MAX / TB_MIB; i++) {
        assert_null(tb_completion_ending(talk->completion));
        tb_talk_feed(talk, mebibyte);
    }
    assert_has(tb_talk_error(talk)->message, "larger than the limit of 16 MiB");
}

static void test_reasoning_goes_back_to_the_model_that_made_it(void **state) {
    tb_talk_t *talk = ask(state, DELTA("'reasoning_content':'a'") DELTA("'reasoning_content':'b'"));
    tb_talk_feed(talk,
                 DELTA("'reasoning_details':[{'type':'reasoning.text','text':'c','index':0}]"));
    tb_talk_feed(talk, DELTA("'reasoning_details':[{'type':'reasoning.text','text':'d','index':0,"
                             "'signature':'S'}, {'type':'reasoning.encrypted', 'data':'E'}]"));
    tb_talk_feed(
        talk, PART("'id':'x','extra_content':{'google':{'thought_signature':'T'}},", "'name':'f'"));
    tb_talk_feed(talk, PART("'id':'y',", "'name':'f'") FINISH("stop"));
    tb_talk_keep_answer(talk);
    tb_talk_result(talk, "x", "done");
    tb_talk_result(talk, "y", "done");
    tb_str_t body = tb_talk_request(talk);
    assert_has(body,
               "'reasoning_content':'ab','reasoning_details':[{'text':'cd','signature':'S',"
               "'type':'reasoning.text','index':0},{'type':'reasoning.encrypted','data':'E'}]");
    assert_has(body,
               "'extra_content':{'google':{'thought_signature':'T'}}},{'type':'function','id':'y'");
    assert_int_equal(tb_talk_count(body, "extra_content"), 1);

    talk->target.model = TB_STR("other");
    body = tb_talk_request(talk);
    assert_int_equal(tb_talk_count(body, "reasoning") + tb_talk_count(body, "extra_content"), 0);
    talk->target.model = TB_STR("deepseek-chat");
    assert_has(tb_talk_request(talk), "'reasoning_content':'',");
    talk->target.model = TB_STR("gemini-3-pro");
    assert_int_equal(tb_talk_count(tb_talk_request(talk), "skip_thought_signature_validator"), 1);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        TB_TALK_TEST(test_a_request_puts_results_first_and_their_images_after),
        TB_TALK_TEST(test_long_names_and_ids_are_shortened),
        TB_TALK_TEST(test_the_address_decides_the_limit_field_and_the_key_header),
        TB_TALK_TEST(test_a_stream_gives_text_and_the_usage_that_follows_it),
        TB_TALK_TEST(test_only_a_good_finish_reason_makes_an_answer),
        TB_TALK_TEST(test_interleaved_calls_are_passed_on_one_after_the_other),
        TB_TALK_TEST(test_calls_are_told_apart_without_index_or_id),
        TB_TALK_TEST(test_a_bad_call_fails_the_turn),
        TB_TALK_TEST(test_an_answer_is_bounded),
        TB_TALK_TEST(test_reasoning_goes_back_to_the_model_that_made_it),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
