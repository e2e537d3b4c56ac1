#include "history/limits.h"
#include "support/talk.h"

#define START(index, block)                                                                        \
    "{'type':'content_block_start','index':" #index ",'content_block':" block "}\n"
#define DELTA(index, delta) "{'type':'content_block_delta','index':" #index ",'delta':" delta "}\n"
#define STOP(index) "{'type':'content_block_stop','index':" #index "}\n"
#define TEXT(index, text)                                                                          \
    START(index, "{'type':'text','text':''}")                                                      \
    DELTA(index, "{'type':'text_delta','text':'" text "'}") STOP(index)
#define CALL(index, id, name)                                                                      \
    START(index, "{'type':'tool_use','id':'" id "','name':'" name "','input':{}}")
#define INPUT(index, text) DELTA(index, "{'type':'input_json_delta','partial_json':'" text "'}")
#define THINK(index, text)                                                                         \
    START(index, "{'type':'thinking','thinking':''}")                                              \
    DELTA(index, "{'type':'thinking_delta','thinking':'" text "'}")
#define SIGN(index, text)                                                                          \
    DELTA(index, "{'type':'signature_delta','signature':'" text "'}") STOP(index)
#define END(reason)                                                                                \
    "{'type':'message_delta','delta':{'stop_reason':'" reason "'}}\n{'type':'message_stop'}\n"
#define MARK ",'cache_control':{'type':'ephemeral'}"

static tb_talk_t *begin(void **state) {
    return tb_talk_with(state, &tb_provider_anthropic);
}

static void ask(tb_talk_t *talk, const char *events) {
    tb_talk_request(talk);
    tb_talk_feed(talk, events);
}

static void test_a_request_merges_roles_and_marks_the_cache(void **state) {
    tb_talk_t *talk = begin(state);
    talk->assignment.system = TB_STR("be brief");
    tb_talk_add_tool(talk, "ls", "{'type':'object','maximum':123456789012345678901}");
    tb_talk_say(talk, TB_ASSISTANT, "one");
    tb_talk_say(talk, TB_USER, "go");
    tb_talk_say(talk, TB_ASSISTANT, "two");
    tb_message_t *calls = tb_talk_say(talk, TB_ASSISTANT, NULL);
    tb_talk_add_call(talk, calls, "a", "ls");
    tb_talk_add_call(talk, calls, "b", "ls");
    tb_talk_result(talk, "a", NULL);
    tb_talk_result(talk, "b", NULL)->is_error = true;
    tb_talk_say(talk, TB_USER, "well?");
    assert_str(tb_talk_request(talk),
               "{'stream':true,'max_tokens':8192,'model':'m','tools':[{'name':'ls','input_schema':"
               "{'type':'object','maximum':123456789012345678901}" MARK "}],"
               "'system':[{'type':'text','text':'be brief'" MARK "}],'messages':["
               "{'role':'user','content':[{'type':'text','text':'hi'}]},"
               "{'role':'assistant','content':[{'type':'text','text':'one'}]},"
               "{'role':'user','content':[{'type':'text','text':'go'" MARK "}]},"
               "{'role':'assistant','content':[{'type':'text','text':'two'},"
               "{'type':'tool_use','id':'a','name':'ls','input':{}},"
               "{'type':'tool_use','id':'b','name':'ls','input':{}}]},"
               "{'role':'user','content':[{'type':'tool_result','tool_use_id':'a'},"
               "{'type':'tool_result','tool_use_id':'b','content':[{'type':'text','text':"
               "'(no output)'}],'is_error':true},{'type':'text','text':'well?'" MARK "}]}]}");
}

static void test_illegal_names_and_ids_are_replaced_and_mapped_back(void **state) {
    tb_talk_t *talk = begin(state);
    tb_talk_add_tool(talk, "fs.read", "");
    tb_talk_add_tool(talk, "fs/read", "");
    tb_talk_add_call(talk, tb_talk_say(talk, TB_ASSISTANT, NULL), "functions.x:0", "fs.read");
    tb_talk_result(talk, "functions.x:0", "done");
    const tb_str_t body = tb_talk_request(talk);
    assert_int_equal(tb_talk_count(body, "'name':'fs_read_"), 3);
    assert_int_equal(tb_talk_count(body, "'name':'fs_read_4074bc0257'"), 2);
    assert_int_equal(tb_talk_count(body, "id':'call_448624f5d5d78247549321bd'"), 2);
    tb_talk_feed(talk, CALL(0, "t", "fs_read_4074bc0257") STOP(0) END("tool_use"));
    assert_str(tb_talk_events(talk), "<t fs.read>");
    assert_str(tb_talk_answer(talk)->msg.calls[0].name, "fs.read");
}

static void test_a_schema_gets_a_plain_root(void **state) {
    tb_talk_t *talk = begin(state);
    tb_talk_add_tool(talk, "none", "");
    tb_talk_add_tool(
        talk, "either",
        "{'title':'t','properties':{'a':true},'anyOf':[{'properties':{'a':false,'b':{}}},true]}");
    const tb_str_t body = tb_talk_request(talk);
    assert_has(body, "'none','input_schema':{'type':'object','properties':{}}}");
    assert_has(body, "{'type':'object','properties':{'a':true,'b':{}},'title':'t'},'description':");
    assert_has(body, "must also match this schema: {\\'anyOf\\':[");
}

static void test_an_image_past_a_limit_becomes_a_line(void **state) {
    tb_talk_t *talk = begin(state);
    const size_t most = 10 * TB_MIB / 4 * 3;
    tb_message_t *msg = tb_talk_say(talk, TB_USER, NULL);
    tb_talk_add_image(talk, msg, 8000, 40);
    tb_talk_add_image(talk, msg, 8001, 40);
    tb_talk_add_image(talk, msg, 1, most + 1);
    for (int i = 0; i < 19; i++)
        tb_talk_add_image(talk, msg, 2000, 40);
    tb_str_t body = tb_talk_request(talk);
    assert_int_equal(tb_talk_count(body, "'media_type':'image/png','data':'iVBORw0KGg"), 20);
    assert_has(body, "8001x8001 pixels was left out");
    assert_has(body, "7864321 bytes was left out");

    tb_talk_add_image(talk, msg, 1, 40);
    body = tb_talk_request(talk);
    assert_int_equal(tb_talk_count(body, "'type':'image'"), 20);
    assert_has(body, "8000x8000 pixels was left out: the limit is 2000");
}

static void test_a_stream_gives_text_calls_and_usage(void **state) {
    tb_talk_t *talk = begin(state);
    ask(talk, "{'type':'message_start','message':{'usage':{'input_tokens':1,'output_tokens':1,"
              "'cache_creation_input_tokens':20,'cache_read_input_tokens':300}}}\n"
              "{'type':'ping'}\n{'type':'novelty'}\n");
    tb_talk_feed(talk, TEXT(0, "a") START(1, "{'type':'novelty','text':'no'}") INPUT(1, "{"));
    tb_talk_feed(talk, CALL(2, "x", "f") INPUT(2, "") STOP(2));
    tb_talk_feed(talk, CALL(3, "y", "g") INPUT(3, "{\\'n\\': 1.") INPUT(3, "50}") STOP(3));
    tb_talk_feed(talk, START(4, "{'type':'tool_use','id':'z','name':'h','input':{'n':2}}") STOP(4));
    assert_str(tb_talk_events(talk), "a<x f><y g>{'n': 1.50}<z h>{'n':2}");
    tb_talk_feed(talk,
                 "{'type':'message_delta','usage':{'input_tokens':null,'output_tokens':7}}\n");
    tb_talk_feed(talk, END("tool_use"));
    const tb_answer_t *answer = tb_talk_answer(talk);
    assert_int_equal(answer->stop, TB_TOOL_USE);
    assert_str(answer->msg.blocks[0].data, "a");
    assert_str(answer->msg.calls[0].input, "{}");
    assert_str(answer->msg.calls[1].input, "{\"n\":1.50}");
    assert_str(answer->msg.provider_state, "");
    assert_memory_equal(&answer->usage,
                        (&(tb_usage_t){321, 7, 300, .cache_write_input_tokens = 20}),
                        sizeof(tb_usage_t));
}

static void test_a_stream_that_is_cut_anywhere_is_an_error(void **state) {
    tb_talk_t *talk = begin(state);
    const char *const whole = TEXT(0, "a") CALL(1, "x", "f") INPUT(1, "{}") STOP(1) END("tool_use");
    for (int cut = 0; whole[cut + 1]; cut++) {
        ask(talk, tb_pool_printf(talk->pool, "%.*s", cut, whole).ptr);
        assert_int_equal(tb_talk_error(talk)->code, 502);
    }
    ask(talk, TEXT(0, "a") "{'type':'message_stop'}");
    assert_has(tb_talk_error(talk)->message, "no stop reason");
}

static void test_a_half_written_call_is_not_stored(void **state) {
    tb_talk_t *talk = begin(state);
    ask(talk, CALL(0, "x", "f") STOP(0) CALL(1, "y", "f") INPUT(1, "{") STOP(1) END("max_tokens"));
    assert_int_equal(tb_talk_answer(talk)->stop, TB_MAX_TOKENS);
    assert_int_equal(tb_talk_answer(talk)->msg.call_count, 1);
    ask(talk, TEXT(0, " \\n") CALL(1, "y", "f") STOP(1) END("model_context_window_exceeded"));
    assert_int_equal(tb_talk_answer(talk)->msg.call_count, 0);
    assert_int_equal(tb_talk_answer(talk)->msg.block_count, 0);
    ask(talk, CALL(0, "y", "f") INPUT(0, "{") STOP(0) END("tool_use"));
    assert_has(tb_talk_error(talk)->message, "call of \"f\" are not valid JSON");
}

static void test_answers_that_must_be_discarded_are_errors(void **state) {
    tb_talk_t *talk = begin(state);
    ask(talk, TEXT(0, "a") END("refusal"));
    assert_int_equal(tb_talk_error(talk)->kind, TB_ERROR_INPUT);
    ask(talk, CALL(0, "x", "f") STOP(0) END("schema_enforcement_failed"));
    assert_int_equal(tb_talk_error(talk)->code, 502);
    ask(talk, INPUT(0, "{}") END("end_turn"));
    assert_has(tb_talk_error(talk)->message, "never began");
}

static void test_the_number_of_blocks_is_bounded(void **state) {
    tb_talk_t *talk = begin(state);
    tb_talk_request(talk);
    for (int i = 0; i <= TB_BLOCKS_MAX; i++) {
        assert_null(tb_completion_ending(talk->completion));
        tb_talk_feed(talk, START(0, "{}"));
    }
    assert_has(tb_talk_error(talk)->message, "more blocks");
}

static tb_message_t *think_and_call(tb_talk_t *talk, const char *id, const char *events) {
    ask(talk, events);
    tb_talk_feed(talk,
                 tb_pool_printf(talk->pool, CALL(9, "%s", "f") STOP(9) END("tool_use"), id).ptr);
    tb_message_t *answer = tb_talk_keep_answer(talk);
    tb_talk_result(talk, id, "done");
    return answer;
}

static void test_thinking_is_replayed_in_its_order(void **state) {
    tb_talk_t *talk = begin(state);
    think_and_call(talk, "x",
                   THINK(0, "hm") SIGN(0, "S0") TEXT(1, "é")
                       START(2, "{'type':'redacted_thinking','data':'D'}") TEXT(3, "b")
                           TEXT(4, " "));
    assert_has(tb_talk_request(talk),
               "'content':[{'type':'thinking','thinking':'hm','signature':'S0'},"
               "{'type':'text','text':'é'},{'type':'redacted_thinking','data':'D'},"
               "{'type':'text','text':'b'},{'type':'tool_use','id':'x','name':'f','input':{}}]");
}

static void test_thinking_is_left_out_once_its_prefix_changes(void **state) {
    tb_talk_t *talk = begin(state);
    think_and_call(talk, "x", THINK(0, "") SIGN(0, "S0"));
    think_and_call(talk, "y", THINK(0, "") SIGN(0, "S1"));
    talk->target.max_tokens++;
    assert_int_equal(tb_talk_count(tb_talk_request(talk), "'signature'"), 2);

    talk->target.model = TB_STR("m2");
    assert_int_equal(tb_talk_count(tb_talk_request(talk), "'signature'"), 0);
    talk->target.model = TB_STR("m");
    talk->assignment.messages[2].is_error = true;
    assert_int_equal(tb_talk_count(tb_talk_request(talk), "'signature'"), 1);
    tb_talk_add_tool(talk, "f", "");
    assert_int_equal(tb_talk_count(tb_talk_request(talk), "'signature'"), 0);

    think_and_call(talk, "z", THINK(0, "") SIGN(0, "S2"));
    assert_has(tb_talk_request(talk), "'S2'");
    talk->assignment.system = TB_STR("new");
    assert_int_equal(tb_talk_count(tb_talk_request(talk), "'signature'"), 0);
}

static void test_an_agents_name_costs_only_the_thinking_that_follows_it(void **state) {
    tb_talk_t *talk = begin(state);
    think_and_call(talk, "x", THINK(0, "") SIGN(0, "S0") TEXT(1, "a"))->blocks[0].data =
        TB_STR("[n]: a");
    think_and_call(talk, "y", TEXT(0, "b") THINK(1, "") SIGN(1, "S1"))->blocks[0].data =
        TB_STR("[n]: b");
    const tb_str_t body = tb_talk_request(talk);
    assert_has(body, "'signature':'S0'},{'type':'text','text':'[n]: a'}");
    assert_has(body, "[{'type':'text','text':'[n]: b'},{'type':'tool_use'");
}

static void test_thinking_after_a_block_that_was_repaired_is_left_out(void **state) {
    tb_talk_t *talk = begin(state);
    think_and_call(talk, "w", CALL(0, "a", "f") STOP(0) THINK(1, "") SIGN(1, "S0"));
    think_and_call(talk, "x", TEXT(0, " ") THINK(1, "") SIGN(1, "S1"));
    think_and_call(talk, "y", CALL(0, "b:0", "f") STOP(0) THINK(1, "") SIGN(1, "S2"));
    think_and_call(talk, "z", CALL(0, "c", "f.g") STOP(0) THINK(1, "") SIGN(1, "S3"));
    const tb_str_t body = tb_talk_request(talk);
    assert_has(body, "'signature':'S0'");
    assert_int_equal(tb_talk_count(body, "'signature'"), 1);
}

static void test_a_loop_that_goes_without_its_budget_holds_no_thinking(void **state) {
    tb_talk_t *talk = begin(state);
    talk->assignment.extra = tb_talk_json(talk, "{'thinking':{'type':'enabled'}}");
    think_and_call(talk, "x", TEXT(0, "a") THINK(1, "") SIGN(1, "S0"));
    assert_int_equal(tb_talk_count(tb_talk_request(talk), "thinking"), 0);
}

static void test_unsigned_and_final_thinking_is_not_replayed(void **state) {
    tb_talk_t *talk = begin(state);
    ask(talk,
        THINK(0, "cut") TEXT(1, "a") THINK(2, "") SIGN(2, "S") CALL(3, "x", "f") END("max_tokens"));
    tb_talk_keep_answer(talk);
    tb_talk_say(talk, TB_USER, "go on");
    assert_has(tb_talk_request(talk), "'assistant','content':[{'type':'text','text':'a'}]}");
}

int main(void) {
    const struct CMUnitTest tests[] = {
        TB_TALK_TEST(test_a_request_merges_roles_and_marks_the_cache),
        TB_TALK_TEST(test_illegal_names_and_ids_are_replaced_and_mapped_back),
        TB_TALK_TEST(test_a_schema_gets_a_plain_root),
        TB_TALK_TEST(test_an_image_past_a_limit_becomes_a_line),
        TB_TALK_TEST(test_a_stream_gives_text_calls_and_usage),
        TB_TALK_TEST(test_a_stream_that_is_cut_anywhere_is_an_error),
        TB_TALK_TEST(test_a_half_written_call_is_not_stored),
        TB_TALK_TEST(test_answers_that_must_be_discarded_are_errors),
        TB_TALK_TEST(test_the_number_of_blocks_is_bounded),
        TB_TALK_TEST(test_thinking_is_replayed_in_its_order),
        TB_TALK_TEST(test_thinking_is_left_out_once_its_prefix_changes),
        TB_TALK_TEST(test_an_agents_name_costs_only_the_thinking_that_follows_it),
        TB_TALK_TEST(test_thinking_after_a_block_that_was_repaired_is_left_out),
        TB_TALK_TEST(test_a_loop_that_goes_without_its_budget_holds_no_thinking),
        TB_TALK_TEST(test_unsigned_and_final_thinking_is_not_replayed),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
