/* Reading a request, and its history for the log. */
#include "core/buf.h"
#include "support/api_request.h"

/* A line for each message: its role, [the call that it answers], texts, <types> and calls(). */
static tb_str_t describe(const tb_test_t *test, const tb_api_request_t *request) {
    tb_sent_messages_t messages = {0};
    tb_api_request_messages(test->pool, request, &messages);
    tb_buf_t out = {0};
    for (size_t i = 0; i < messages.count; i++) {
        const tb_message_t *msg = &messages.items[i].msg;
        tb_buf_puts(&out, messages.items[i].is_system ? "system" : tb_role_names[msg->role]);
        if (msg->role == TB_TOOL)
            tb_buf_printf(&out, "[%.*s%s]", TB_FMT(msg->call_id), msg->is_error ? " failed" : "");
        if (messages.items[i].item_id.len > 0)
            tb_buf_printf(&out, "#%.*s", TB_FMT(messages.items[i].item_id));
        for (size_t j = 0; j < msg->block_count; j++)
            if (msg->blocks[j].type == TB_TEXT)
                tb_buf_printf(&out, " %.*s", TB_FMT(msg->blocks[j].data));
            else
                tb_buf_printf(&out, " <%.*s>", TB_FMT(msg->blocks[j].media_type));
        for (size_t j = 0; j < msg->call_count; j++)
            tb_buf_printf(&out, " %.*s:%.*s(%.*s)", TB_FMT(msg->calls[j].id),
                          TB_FMT(msg->calls[j].name), TB_FMT(msg->calls[j].input));
        tb_buf_puts(&out, "\n");
    }
    tb_buf_printf(&out, "prompt %.*s\ntools", TB_FMT(tb_api_request_system(test->pool, request)));
    size_t count;
    const tb_str_t *names = tb_api_request_tool_names(test->pool, request, &count);
    for (size_t i = 0; i < count; i++)
        tb_buf_printf(&out, " %.*s", TB_FMT(names[i]));
    const tb_str_t text = tb_pool_copy(test->pool, tb_buf_str(&out));
    tb_buf_free(&out);
    return text;
}

static void check(const tb_test_t *test, tb_endpoint_t endpoint, const char *members,
                  const char *expected) {
    const tb_api_request_t request = tb_test_request(test, endpoint, members);
    assert_str(describe(test, &request), expected);
}

static void test_a_body_that_could_be_misread_is_refused(void **state) {
    static const char *const cases[][2] = {
        {"", "not valid JSON"},
        {"[]", "not a JSON object"},
        {"{'model':'\xff'}", "not valid UTF-8"},
        {"{'model':'m','a':{'b':1,'\\u0062':2}}", "repeats a key"},
        {"{'model':7}", "names no model"},
        {"{'model':'m','Model':'n'}", "\"Model\" is ambiguous"},
        {"{'model':'m','stream':'true'}", "not a boolean"},
    };
    const tb_test_t *test = *state;
    for (size_t i = 0; i < TB_COUNT(cases); i++) {
        tb_api_request_t request;
        tb_api_error_t error;
        assert_false(tb_api_request_read(test->pool, TB_ENDPOINT_CHAT,
                                         tb_test_json(test, cases[i][0]), &request, &error));
        assert_int_equal(error.status, 400);
        assert_has(tb_str(error.cause.text), cases[i][1]);
    }
}

static void test_only_an_endpoint_that_can_stream_wants_to(void **state) {
    assert_true(
        tb_test_request(*state, TB_ENDPOINT_CHAT, "'stream':true,'a':'\\ud800'").wants_stream);
    assert_false(tb_test_request(*state, TB_ENDPOINT_CHAT, "'stream':null").wants_stream);
    assert_false(tb_test_request(*state, TB_ENDPOINT_MESSAGES_COUNT, "'stream':true").wants_stream);
    assert_false(tb_test_request(*state, TB_ENDPOINT_EMBEDDINGS, "'stream':true").wants_stream);
}

static void test_messages(void **state) {
    check(*state, TB_ENDPOINT_MESSAGES,
          "'system':[{'type':'text','text':'a'},{'type':'text','text':'b'}],"
          "'tools':[{'name':'f'},{'type':'browser_toolset_1'}],'messages':["
          "{'role':'user','content':'Hi'},"
          "{'role':'assistant','content':[{'type':'thinking'},{'type':'text','text':'So'},"
          "{'type':'tool_use','id':'1','name':'f','input':{ }}]},"
          "{'role':'user','content':[{'type':'tool_result','tool_use_id':'1','is_error':true,"
          "'content':[{'type':'text','text':'no'},{'type':'image'}]},{'type':'text','text':'Go'}]},"
          "{'role':'system','content':'Mind'}]",
          "user Hi\nassistant So 1:f({ })\ntool[1 failed] no <image>\nuser Go\nsystem Mind\n"
          "prompt a\n\nb\ntools f browser_toolset_1");
}

static void test_chat(void **state) {
    check(
        *state, TB_ENDPOINT_CHAT,
        "'tools':[{'type':'function','function':{'name':'f'}}],'functions':[{'name':'g'}],"
        "'messages':[{'role':'developer','content':'Mind'},"
        "{'role':'user','content':[{'type':'text','text':'Hi'},{'type':'image_url'}]},"
        "{'role':'assistant','content':null,'tool_calls':["
        "{'id':'1','function':{'name':'f','arguments':'{'}},"
        "{'id':'2','custom':{'name':'c','input':'x'}}]},"
        "{'role':'tool','tool_call_id':'1','content':'r'}]",
        "system Mind\nuser Hi <image_url>\nassistant 1:f({) 2:c(x)\ntool[1] r\nprompt \ntools f g");
}

static void test_responses(void **state) {
    check(*state, TB_ENDPOINT_RESPONSES, "'instructions':'Mind','input':'Hi'",
          "user Hi\nprompt Mind\ntools");
    check(*state, TB_ENDPOINT_RESPONSES,
          "'input':[{'type':'additional_tools','role':'developer','tools':["
          "{'type':'namespace','name':'n','tools':[{'type':'function','name':'f'}]}]},"
          "{'type':'reasoning','id':'rs'},"
          "{'id':'m','role':'assistant','content':[{'type':'output_text','text':'So'}]},"
          "{'type':'function_call','call_id':'1','name':'f','arguments':'{}'},"
          "{'type':'shell_call','call_id':'2','action':[]},{'type':'web_search_call'},"
          "{'type':'custom_tool_call_output','call_id':'1','output':'r'}]",
          "system <additional_tools>\nassistant#m So\nassistant 1:f({})\nassistant 2:shell([])\n"
          "assistant <web_search_call>\ntool[1] r\nprompt \ntools f");
}

static void test_gemini(void **state) {
    check(*state, TB_ENDPOINT_GEMINI_COUNT,
          "'generate_content_request':{'system_instruction':{'parts':{'text':'Mind'}},"
          "'tools':{'functionDeclarations':[{'name':'f'}],'googleSearch':{}},'contents':["
          "{'parts':[{'text':'Hi'},{'inlineData':{}}]},"
          "{'role':'model','parts':[{'text':'hm','thought':true},{'thoughtSignature':'s'},"
          "{'function_call':{'id':'1','name':'f','args':{}}}]},"
          "{'role':'user','parts':[{'functionResponse':{'id':'1','response':{'error':'no'}}},"
          "{'functionResponse':{'response':{}}}]}]}",
          "user Hi <inlineData>\nassistant 1:f({})\ntool[1 failed] no\ntool[] {}\n"
          "prompt Mind\ntools f googleSearch");
}

static void test_embeddings(void **state) {
    check(*state, TB_ENDPOINT_EMBEDDINGS, "'input':['a',[1]]",
          "user a\nuser <tokens>\nprompt \ntools");
    check(*state, TB_ENDPOINT_EMBEDDINGS, "'input':[1,2,3]", "user <tokens>\nprompt \ntools");
}

int main(void) {
    const struct CMUnitTest tests[] = {
        TB_TEST(test_a_body_that_could_be_misread_is_refused),
        TB_TEST(test_only_an_endpoint_that_can_stream_wants_to),
        TB_TEST(test_messages),
        TB_TEST(test_chat),
        TB_TEST(test_responses),
        TB_TEST(test_gemini),
        TB_TEST(test_embeddings),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
