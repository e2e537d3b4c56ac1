/* In this file, JSON is written with ' for ". */
#include "provider/relay_response.h"
#include "support/unit.h"

#define KEY "sk-0123456789abcdef"
#define EVENT(json) "data: " json "\n\n"
#define DELTA(members) EVENT("{'choices':[{'index':0,'delta':{" members "}}]}")
#define TEXT DELTA("'content':'Hi'")
#define CALL(index, id, arguments)                                                                 \
    DELTA("'tool_calls':[{'index':" #index ",'id':'" id "','function':{'name':'f','arguments':"    \
          "'" arguments "'}}]")
#define MORE(index, arguments)                                                                     \
    DELTA("'tool_calls':[{'index':" #index ",'function':{'arguments':'" arguments "'}}]")
#define STOP EVENT("{'choices':[{'index':0,'delta':{},'finish_reason':'stop'}]}")
#define USAGE EVENT("{'choices':[],'usage':{'prompt_tokens':3,'completion_tokens':2}}")
#define DONE EVENT("[DONE]")
#define RESPONSE(type, members) EVENT("{'type':'response." type "'," members "}")

static const tb_turn_error_t cut = {502, .origin = TB_FROM_PROVIDER, .message = {"cut", 3}};
static const tb_target_t target = {.base_url.origin = {"http://a", 8}};

static tb_pool_t *pool;
static tb_relay_response_t *response;
static tb_relay_head_t head;
/* What the latest step gave. A call's part is "INDEX ID NAME INPUT", with = before an input that
 * replaces, and a dot after one that is closed. */
static struct { tb_buf_t at_once, after_calls, after_ending, text, calls; } got;

static tb_str_t json(const char *text) {
    const tb_str_t copy = tb_pool_copy(pool, tb_str(text));
    for (char *quote = strchr(copy.ptr, '\''); quote; quote = strchr(quote, '\''))
        *quote = '"';
    return copy;
}

#define assert_got(member, expected) assert_str(tb_buf_str(&got.member), json(expected).ptr)

static void forget(void) {
    tb_buf_free(&got.at_once);
    tb_buf_free(&got.after_calls);
    tb_buf_free(&got.after_ending);
    tb_buf_free(&got.text);
    tb_buf_free(&got.calls);
}

static void receive(void) {
    forget();
    for (tb_event_t event; tb_relay_response_next(response, &event);) {
        if (event.type == TB_EVENT_RELAY_HEAD) {
            head = event.head;
            continue;
        }
        tb_buf_add(&got.at_once, event.data.at_once);
        tb_buf_add(&got.after_calls, event.data.after_calls);
        tb_buf_add(&got.after_ending, event.data.after_ending);
        tb_buf_add(&got.text, event.data.text);
        for (size_t i = 0; i < event.data.call_count; i++) {
            const tb_call_part_t *part = &event.data.calls[i];
            tb_buf_printf(&got.calls, "<%u %.*s %.*s %s%.*s%s>", part->index, TB_FMT(part->id),
                          TB_FMT(part->name), part->replaces ? "=" : "", TB_FMT(part->input),
                          part->is_closed ? "." : "");
        }
    }
}

static int release(void **state) {
    forget();
    tb_relay_response_free(response);
    response = NULL;
    return state ? tb_test_teardown(state) : 0;
}

static void open_response(void **state, tb_endpoint_t endpoint) {
    static const tb_str_t secret_key = {KEY, sizeof KEY - 1};
    release(NULL);
    pool = ((tb_test_t *)*state)->pool;
    head = (tb_relay_head_t){0};
    response = tb_relay_response_new(pool, &target, (tb_secrets_t){&secret_key, 1}, endpoint,
                                     endpoint == TB_ENDPOINT_CHAT);
}

static void begin(void **state, tb_endpoint_t endpoint, int status, const char *type) {
    open_response(state, endpoint);
    tb_relay_response_header(response, TB_STR("Content-Type"), tb_str(type));
    tb_relay_response_head(response, status);
    receive();
}

static void begin_stream(void **state, tb_endpoint_t endpoint) {
    begin(state, endpoint, 200, "text/event-stream");
    assert_true(head.is_stream);
}

static void feed(const char *bytes) {
    tb_relay_response_feed(response, json(bytes));
    receive();
}

static const tb_event_t *end(const tb_turn_error_t *cause) {
    tb_relay_response_end(response, cause);
    receive();
    return tb_relay_response_ending(response);
}

static const tb_event_t *whole(void **state, tb_endpoint_t endpoint, int status, const char *body) {
    begin(state, endpoint, status, "application/json");
    feed(body);
    assert_int_equal(head.status, 0);
    return end(NULL);
}

static void test_only_whole_events_pass_and_a_crlf_stays_whole(void **state) {
    begin_stream(state, TB_ENDPOINT_CHAT);
    feed(": hi\r\n\r\ndata: {}\r\n\r");
    assert_got(at_once, ": hi\r\n\r\n");
    feed("\ndata");
    assert_got(at_once, "data: {}\r\n\r\n");
    feed(": {}\r\r");
    assert_got(at_once, "data: {}\r\r");
}

static void test_a_closed_call_and_the_ending_begin_their_runs(void **state) {
    begin_stream(state, TB_ENDPOINT_CHAT);
    feed(TEXT CALL(0, "a", "{") MORE(0, "}") TEXT);
    assert_got(at_once, TEXT CALL(0, "a", "{"));
    assert_got(after_calls, MORE(0, "}") TEXT);
    assert_got(calls, "<0 a f {}.>");
    feed(TEXT CALL(1, "b", "{}") STOP USAGE DONE);
    assert_got(at_once, TEXT);
    assert_got(after_ending, CALL(1, "b", "{}") STOP DONE);
    const tb_answer_t *answer = &end(NULL)->answer;
    assert_int_equal(answer->stop, TB_TOOL_USE);
    assert_int_equal(answer->usage.input_tokens, 3);
    assert_int_equal(answer->msg.call_count, 0);
    assert_str(answer->msg.blocks[0].data, "HiHiHi");
}

static void test_what_an_agent_could_run_before_it_is_logged_waits_for_the_ending(void **state) {
    static const char *const rows[][2] = {
        {CALL(0, "a", "{}"), MORE(0, "{}")},
        {CALL(0, "a", "{"), CALL(1, "b", "")},
        {TEXT, CALL(0, "a", "[]")},
        {TEXT, EVENT("{'choices':[{'index':1,'delta':{'tool_calls':[{}]}}]}")},
    };
    for (size_t i = 0; i < TB_COUNT(rows); i++) {
        begin_stream(state, TB_ENDPOINT_CHAT);
        feed(rows[i][0]);
        assert_got(after_ending, "");
        feed(rows[i][1]);
        assert_got(after_ending, rows[i][1]);
        feed(TEXT);
        assert_got(after_ending, TEXT);
    }
}

/* The agent reads the stream itself, and sends back what it has made of it. */
static void test_the_log_has_what_the_agent_sees(void **state) {
    begin_stream(state, TB_ENDPOINT_CHAT);
    const char *text = DELTA("'content':'<think>a\\ud83d'") DELTA("'content':'\\ude00</think>'");
    feed(text);
    assert_got(at_once, text);
    assert_got(text, "<think>a😀</think>");
    feed(CALL(0, "a", "{") CALL(0, "b", "}") CALL(1, "a", "{}"));
    assert_got(calls, "<0 a f {}.><1 a f {}.>");
    feed(EVENT("{'choices':[{'index':0,'finish_reason':'novelty'}]}") DONE);
    assert_has(end(NULL)->relay_end.note, "(novelty), so it may be incomplete");

    whole(state, TB_ENDPOINT_CHAT, 200,
          "{'choices':[{'message':{'tool_calls':[{'id':'a','custom':{'name':'f','input':'x'}},"
          "{'id':'b','custom':{'name':'f','input':'y'}}]},'finish_reason':'stop'}]}");
    assert_got(calls, "<0 a f x.><1 b f y.>");
}

static void test_responses_sent_twice_split_or_cut(void **state) {
    begin_stream(state, TB_ENDPOINT_RESPONSES);
    feed(RESPONSE("output_text.delta", "'delta':'a\\ud83d'") RESPONSE("output_text.delta",
                                                                      "'delta':'\\ude00'")
             RESPONSE("output_item.done", "'item':{'type':'message','content':[{'text':'a😀b'}]}"));
    assert_got(text, "a😀b");
    const char *added =
        RESPONSE("output_item.added",
                 "'output_index':1,'item':{'type':'function_call','call_id':'a','name':'f'}");
    feed(added);
    feed(added);
    assert_got(calls, "");
    feed(RESPONSE("incomplete", "'response':{'status':'incomplete'}"));
    assert_int_equal(end(NULL)->answer.stop, TB_MAX_TOKENS);
}

static void test_other_choices_are_output(void **state) {
    begin_stream(state, TB_ENDPOINT_CHAT);
    feed(EVENT("{'choices':[{'index':1,'delta':{'content':'a'}}]}")
             TEXT EVENT("{'choices':[{'index':1,'delta':{'content':'b'}}]}") STOP);
    assert_got(text, "Hi");
    assert_str(end(NULL)->relay_end.output, json("[{'index':1,'content':'ab'}]").ptr);
}

static void test_a_refusal_and_an_unknown_block_end_nothing(void **state) {
    const char *start =
        EVENT("{'type':'content_block_start','index':0,'content_block':{'type':'new'}}")
            EVENT("{'type':'content_block_delta','index':0,'delta':{'partial_json':'{}'}}")
                EVENT("{'type':'content_block_stop','index':0}") EVENT("not JSON");
    const char *rest = EVENT("{'type':'message_delta','delta':{'stop_reason':'refusal'}}")
        EVENT("{'type':'message_stop'}");
    begin_stream(state, TB_ENDPOINT_MESSAGES);
    feed(start);
    assert_got(at_once, start);
    feed(rest);
    assert_got(after_ending, rest);
    const tb_event_t *ending = end(NULL);
    assert_int_equal(ending->type, TB_EVENT_COMPLETE);
    assert_str(ending->relay_end.output,
               json("[{'type':'new'},{'type':'input_json_delta','partial_json':'{}'},"
                    "{'unreadable':'not JSON'}]")
                   .ptr);
    assert_str(ending->relay_end.note, "the provider sent an event that is not a JSON object; the "
                                       "provider stopped the answer with a refusal");
}

static void test_responses_calls_of_each_kind(void **state) {
    begin_stream(state, TB_ENDPOINT_RESPONSES);
    feed(RESPONSE("created", "'response':{'id':'r'}") RESPONSE(
        "output_item.added", "'item':{'type':'custom_tool_call','call_id':'a','name':'patch'}")
             RESPONSE("custom_tool_call_input.delta", "'item_id':'a','delta':'{} x'"));
    assert_got(calls, "<0 a patch {} x>");
    assert_got(after_calls, "");
    feed(RESPONSE("custom_tool_call_input.done", "'item_id':'a','input':'{} xy'"));
    assert_got(calls, "<0   y.>");
    assert_got(at_once, "");
    feed(RESPONSE("output_item.done", "'item':{'type':'web_search_call','id':'w'}") RESPONSE(
        "output_item.done", "'item':{'type':'shell_call','call_id':'b','action':{}}"));
    assert_got(calls, "<1 b shell {}.>");
    feed(RESPONSE("output_item.done",
                  "'item':{'type':'custom_tool_call','call_id':'a','input':'z'}"));
    assert_got(calls, "<0   =z.>");
    assert_true(got.after_ending.len > 0);
    feed(RESPONSE("completed", "'response':{'output':[],'usage':{'output_tokens':7}}"));
    const tb_event_t *ending = end(NULL);
    assert_int_equal(ending->answer.usage.output_tokens, 7);
    assert_str(ending->relay_end.response_id, "r");
    assert_has(ending->relay_end.output, "web_search_call");
}

static void test_responses_last_event_adds_what_was_not_streamed(void **state) {
    begin_stream(state, TB_ENDPOINT_RESPONSES);
    feed(RESPONSE("output_text.delta", "'delta':'He'") RESPONSE(
        "incomplete", "'response':{'incomplete_details':{'reason':'max_output_tokens'},'output':["
                      "{'type':'message','content':[{'text':'Hello'}]}]}"));
    assert_got(text, "Hello");
    assert_int_equal(end(NULL)->answer.stop, TB_MAX_TOKENS);
}

static void test_the_key_is_blanked_in_each_form_of_error(void **state) {
    static const struct {
        tb_endpoint_t endpoint;
        const char *format;
    } rows[] = {
        {TB_ENDPOINT_MESSAGES, "event: error\ndata: no %s\n\n"},
        {TB_ENDPOINT_CHAT, EVENT("{'error':{'message':'no %s'}}")},
        {TB_ENDPOINT_CHAT, EVENT("{'choices':[{'error':{'message':'no %s'}}]}")},
        {TB_ENDPOINT_RESPONSES, RESPONSE("failed", "'response':{'error':{'message':'no %s'}}")},
        {TB_ENDPOINT_GEMINI_STREAM, "{\n'error':{'message':'no %s'}\n}\n"},
    };
    for (size_t i = 0; i < TB_COUNT(rows); i++) {
        begin_stream(state, rows[i].endpoint);
        const char *format = rows[i].format, *mark = strstr(format, "%s");
        const int before = (int)(mark - format);
        tb_relay_response_feed(
            response, json(tb_pool_printf(pool, "%.*s" KEY "%s", before, format, mark + 2).ptr));
        assert_true(end(NULL)->relay_end.was_reported);
        assert_got(after_ending,
                   tb_pool_printf(pool, "%.*s[redacted]%s", before, format, mark + 2).ptr);
    }
}

static void test_the_key_is_blanked_in_a_200_of_an_unknown_shape(void **state) {
    for (tb_endpoint_t endpoint = 0; endpoint < TB_ENDPOINT_UNKNOWN; endpoint++) {
        const tb_event_t *ending = whole(state, endpoint, 200, "{'detail':'bad " KEY "'}");
        assert_got(after_ending, "{'detail':'bad [redacted]'}");
        assert_false(tb_str_has(ending->relay_end.output, KEY));
        if (tb_endpoints[endpoint].counts_tokens || endpoint == TB_ENDPOINT_EMBEDDINGS)
            continue;
        begin_stream(state, endpoint);
        feed(EVENT("{'type':'oops','detail':'bad " KEY "'}"));
        assert_got(at_once, EVENT("{'type':'oops','detail':'bad [redacted]'}"));
    }
}

static void test_blanking_leaves_the_json_valid(void **state) {
    whole(state, TB_ENDPOINT_CHAT, 401, "{'error':'\\\\ " KEY " \\nA1b2C3d4E5f6...'}");
    assert_got(after_ending, "{'error':'\\\\ [redacted] [redacted]...'}");
}

static void test_a_cut_passes_no_part_of_an_event_or_of_a_whole_body(void **state) {
    begin_stream(state, TB_ENDPOINT_CHAT);
    feed(TEXT "data: {}");
    const tb_event_t *ending = end(&cut);
    assert_got(at_once, "");
    assert_got(after_ending, "");
    assert_true(ending->type == TB_EVENT_ERROR && !ending->relay_end.was_reported);
    for (int status = 200; status < 600; status += 229) {
        begin(state, TB_ENDPOINT_CHAT, status, "application/json");
        feed("{}");
        ending = end(&cut);
        assert_int_equal(ending->error.code, status == 200 ? 502 : 429);
        assert_true(head.status == 0 && !ending->relay_end.was_reported);
    }
}

static void test_a_stream_with_a_wrong_type_or_no_last_blank_line(void **state) {
    begin(state, TB_ENDPOINT_CHAT, 200, "text/plain");
    feed(TEXT "data: [DONE]\n");
    assert_true(head.is_stream);
    assert_int_equal(end(NULL)->type, TB_EVENT_COMPLETE);
    assert_got(after_ending, "data: [DONE]\n");
}

static void test_a_page_or_a_redirect_has_no_head(void **state) {
    assert_has(whole(state, TB_ENDPOINT_CHAT, 200, "<html>")->error.message, "neither JSON nor");
    assert_int_equal(head.status, 0);
    assert_has(whole(state, TB_ENDPOINT_CHAT, 307, "{}")->error.message, "a redirect");
    assert_int_equal(head.status, 0);
}

static void test_whole_bodies(void **state) {
    const char *chunks =
        "[{'candidates':[{'content':{'parts':[{'text':'a'}]}}]},\n{'candidates':[{"
        "'content':{'parts':[{'functionCall':{'name':'f'}}]},'finishReason':'STOP'}]}]";
    assert_int_equal(whole(state, TB_ENDPOINT_GEMINI_STREAM, 200, chunks)->answer.stop,
                     TB_TOOL_USE);
    assert_got(after_ending, chunks);
    assert_got(calls, "<0  f {}.>");
    assert_false(head.is_stream);

    const tb_event_t *ending = whole(state, TB_ENDPOINT_MESSAGES_COUNT, 200, "{'input_tokens': 4}");
    assert_str(ending->relay_end.output, json("[{'input_tokens':4}]").ptr);
    ending = whole(state, TB_ENDPOINT_EMBEDDINGS, 200, "{'data':[],'usage':{'prompt_tokens':4}}");
    assert_int_equal(ending->answer.usage.input_tokens, 4);
    assert_has(ending->relay_end.output, "4f53cda18c2baa0c0354bb5f9a3ecbe5"); /* Of "[]". */
}

static void test_an_agent_sees_only_some_headers(void **state) {
    static const char *const rows[][2] = {
        {"Retry-After", "3"}, {"openai-organization", "o"}, {"x-request-id", "a" KEY},
        {"set-cookie", "a"},  {"request-id", "a\x1b"},      {"X-RateLimit-Limit-Tokens", "9"},
    };
    open_response(state, TB_ENDPOINT_CHAT);
    for (size_t i = 0; i < TB_COUNT(rows); i++)
        tb_relay_response_header(response, tb_str(rows[i][0]), tb_str(rows[i][1]));
    tb_relay_response_head(response, 429);
    end(NULL);
    assert_int_equal(head.headers.count, 2);
    assert_str(head.headers.items[0].name, "retry-after");
    assert_str(head.headers.items[1].name, "x-ratelimit-limit-tokens");
}

static void test_each_size_has_a_limit(void **state) {
    static const struct {
        int status;
        const char *type, *start, *opening, *closing;
        size_t limit;
    } rows[] = {
        {200, "text/event-stream", "", "", "", TB_RELAY_EVENT_MAX},
        {200, "text/event-stream", STOP, "data: {'a':'", "'}\n\n", TB_RELAY_HELD_MAX},
        {200, "application/json", "", "", "", TB_RELAY_HELD_MAX},
        {500, "application/json", "", "", "", TB_RELAY_ERROR_MAX},
    };
    const char *filler = memset(tb_pool_alloc(((tb_test_t *)*state)->pool, TB_MIB), 'x', TB_MIB);
    for (size_t i = 0; i < TB_COUNT(rows); i++) {
        begin(state, TB_ENDPOINT_CHAT, rows[i].status, rows[i].type);
        feed(rows[i].start);
        feed(rows[i].opening);
        size_t fed = 0;
        for (; !tb_relay_response_feed(response, (tb_str_t){filler, TB_MIB}); fed += TB_MIB) {
            assert_true(fed <= rows[i].limit);
            feed(rows[i].closing);
            feed(rows[i].opening);
        }
        assert_int_equal(fed, rows[i].limit);
        const tb_event_t *ending = end(NULL);
        assert_true(ending->type == TB_EVENT_ERROR && !ending->relay_end.was_reported);
    }
}

#define RELAY_TEST(function) cmocka_unit_test_setup_teardown(function, tb_test_setup, release)

int main(void) {
    const struct CMUnitTest tests[] = {
        RELAY_TEST(test_only_whole_events_pass_and_a_crlf_stays_whole),
        RELAY_TEST(test_a_closed_call_and_the_ending_begin_their_runs),
        RELAY_TEST(test_what_an_agent_could_run_before_it_is_logged_waits_for_the_ending),
        RELAY_TEST(test_the_log_has_what_the_agent_sees),
        RELAY_TEST(test_responses_sent_twice_split_or_cut),
        RELAY_TEST(test_other_choices_are_output),
        RELAY_TEST(test_a_refusal_and_an_unknown_block_end_nothing),
        RELAY_TEST(test_responses_calls_of_each_kind),
        RELAY_TEST(test_responses_last_event_adds_what_was_not_streamed),
        RELAY_TEST(test_the_key_is_blanked_in_each_form_of_error),
        RELAY_TEST(test_the_key_is_blanked_in_a_200_of_an_unknown_shape),
        RELAY_TEST(test_blanking_leaves_the_json_valid),
        RELAY_TEST(test_a_cut_passes_no_part_of_an_event_or_of_a_whole_body),
        RELAY_TEST(test_a_stream_with_a_wrong_type_or_no_last_blank_line),
        RELAY_TEST(test_a_page_or_a_redirect_has_no_head),
        RELAY_TEST(test_whole_bodies),
        RELAY_TEST(test_an_agent_sees_only_some_headers),
        RELAY_TEST(test_each_size_has_a_limit),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
