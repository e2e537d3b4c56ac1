/* Streams as compatible servers really send them. In all JSON here, ' stands for ", and ` for a
 * quote inside a string. */
#include "support/talk.h"

#define CHOICE(members) "{'choices':[{" members "}]}\n"
#define DELTA(members) CHOICE("'delta':{" members "}")
#define SAY(text) DELTA("'content':'" text "'")
#define FINISH(reason) CHOICE("'delta':{},'finish_reason':'" reason "'")
#define AT(index) "'index':" #index ","
#define ID(id) "'id':'" #id "',"
#define ITEM(head, name, input) "{" head "'function':{'name':'" name "','arguments':'" input "'}}"
#define CALL(head, name, input) DELTA("'tool_calls':[" ITEM(head, name, input) "]")
#define MORE(head, input) DELTA("'tool_calls':[{" head "'function':{'arguments':'" input "'}}]")
#define A "{`a`:1}"
#define B "{`b`:2}"

#define BLOCK(index, block)                                                                        \
    "{'type':'content_block_start','index':" #index ",'content_block':" block "}\n"
#define BLOCK_DELTA(index, members)                                                                \
    "{'type':'content_block_delta','index':" #index ",'delta':{" members "}}\n"
#define USE(index, id, input)                                                                      \
    BLOCK(index, "{'type':'tool_use','id':'" #id "','name':'f','input':{}}")                       \
    BLOCK_DELTA(index, "'partial_json':'" input "'")                                               \
    "{'type':'content_block_stop','index':" #index "}\n"
#define PARTS(parts) "{'candidates':[{'content':{'parts':[" parts "]}}]}\n"
#define FUNCTION(head, args) "{'functionCall':{" head "'name':'f','args':" args "}}"

/* Each protocol's events, with %s for the text or the reason. */
static const struct {
    const tb_provider_t *provider;
    const char *start, *text, *finish;
} protocols[] = {
    {&tb_provider_openai, "", SAY("%s"), FINISH("%s")},
    {&tb_provider_anthropic, BLOCK(0, "{'type':'text'}"), BLOCK_DELTA(0, "'text':'%s'"),
     "{'type':'message_delta','delta':{'stop_reason':'%s'}}\n{'type':'message_stop'}\n"},
    {&tb_provider_gemini, "", PARTS("{'text':'%s'}"), "{'candidates':[{'finishReason':'%s'}]}\n"},
};
enum { CHAT, MESSAGES, GEMINI };

static void feed(tb_talk_t *talk, const char *format, const char *value) {
    tb_buf_t events = {0};
    for (const char *c = format; *c; c++) {
        if (*c == '%' && *++c == 's')
            tb_buf_puts(&events, value);
        else
            tb_buf_add(&events, *c == '`' ? TB_STR("\\'") : (tb_str_t){c, 1});
    }
    tb_talk_feed(talk, tb_pool_copy(talk->pool, tb_buf_str(&events)).ptr);
    tb_buf_free(&events);
}

static tb_talk_t *ask(void **state, size_t protocol, const char *events) {
    ((tb_talk_t *)*state)->assignment.message_count = 0;
    tb_talk_t *talk = tb_talk_with(state, protocols[protocol].provider);
    static const char *const tools[] = {"f", "g", "get", "get_time"};
    for (size_t i = talk->assignment.tool_count; i < TB_COUNT(tools); i++)
        tb_talk_add_tool(talk, tools[i], "{'type':'object'}");
    tb_talk_request(talk);
    feed(talk, events, "");
    return talk;
}

static const tb_answer_t *finish(tb_talk_t *talk, size_t protocol, const char *reason) {
    feed(talk, protocols[protocol].finish, reason);
    return tb_talk_answer(talk);
}

static tb_str_t text_of(const tb_answer_t *answer) {
    return answer->msg.block_count > 0 ? answer->msg.blocks[0].data : TB_STR("");
}

/* ---- Calls ---- */

/* Each call's name and input, in a row. */
static tb_str_t calls_of(tb_talk_t *talk, const tb_answer_t *answer) {
    tb_str_t all = TB_STR("");
    for (size_t i = 0; i < answer->msg.call_count; i++)
        all = tb_pool_printf(talk->pool, "%s%s%.*s", all.ptr, answer->msg.calls[i].name.ptr,
                             TB_FMT(answer->msg.calls[i].input));
    return all;
}

/* The same, as an agent would have them that reads only the deltas. */
static tb_str_t streamed_calls(tb_talk_t *talk) {
    tb_str_t all = TB_STR("");
    const char *rest = tb_pool_copy(talk->pool, tb_buf_str(&talk->events)).ptr;
    for (const char *name; (rest = strchr(rest, '<')) && (name = strchr(rest, ' '));) {
        rest = strchr(name, '>');
        tb_str_t input = {rest + 1, strcspn(rest, "<") - 1};
        assert_true(tb_json_object_text(talk->pool, input, &input, &(tb_err_t){0}));
        all = tb_pool_printf(talk->pool, "%s%.*s%.*s", all.ptr, (int)(rest - name - 1), name + 1,
                             TB_FMT(input));
    }
    return all;
}

typedef struct {
    const char *events, *calls;
} calls_row_t;

static void check_calls(void **state, size_t protocol, const calls_row_t *rows, size_t count) {
    for (const calls_row_t *row = rows; row < rows + count; row++) {
        tb_talk_t *talk = ask(state, protocol, row->events);
        const tb_answer_t *answer = finish(talk, protocol, "stop");
        const tb_str_t expected = tb_talk_json(talk, row->calls), got = calls_of(talk, answer);
        if (!tb_str_eq(got, expected))
            fail_msg("%sgave %s", row->events, got.ptr);
        if (!tb_str_eq(streamed_calls(talk), expected))
            fail_msg("%sstreamed %s", row->events, streamed_calls(talk).ptr);
        assert_int_equal(answer->stop, expected.len > 0 ? TB_TOOL_USE : TB_END_TURN);
    }
}

static void test_a_call_that_is_sent_twice_is_one_call(void **state) {
    static const char one[] = "f{'a':1}";
    static const calls_row_t chat[] = {
        {CALL(AT(0) ID(x), "f", A) CALL(AT(1) ID(x), "f", A), one},
        {CALL(AT(0) ID(x), "f", A) CALL(AT(0) ID(x), "f", A), one},
        {CALL(AT(0) ID(x), "f", A) CALL(AT(0), "f", "{ `a`: 1.0 }"), one},
        {CALL(AT(0), "f", A) CALL(AT(0), "f", A), one},
        {CALL("", "f", A) CALL("", "f", A), one},
        {CALL(AT(0) ID(x), "f", A) CALL(AT(0), "f", ""), one},
        {CALL(AT(0) ID(x), "f", A) CALL(AT(1) ID(x), "f", "{}"), one},
        {CALL(AT(0) ID(x), "f", A) MORE(AT(1) ID(x), A), one},
        {CALL(AT(0) ID(x), "f", "") CALL(AT(1) ID(x), "f", A), one},
        {CALL(AT(0) ID(x), "f", "{`a") CALL(AT(1) ID(x), "f", A), one},
        {CALL(AT(0) ID(x), "f", "{}") CALL(AT(0) ID(x), "f", A), one},
        {CALL(AT(0) ID(x), "f", A) CALL(AT(1) ID(x), "f", "") MORE(AT(1), "{`a`")
             MORE(AT(1), ":1}"),
         one},
        {CALL(AT(0) ID(x), "f", A) CALL(ID(x), "f", "`{\\\\`a\\\\`:1}`"), one},
        {CALL(AT(0) ID(x), "f", A)
             CHOICE("'message':{'tool_calls':[" ITEM(ID(y), "f", A) "]},'finish_reason':'stop'"),
         one},
        {CALL(AT(0) ID(x), "f", A) FINISH("tool_calls") CALL(AT(0) ID(x), "f", A), one},
        {CALL(AT(0) ID(x), "f", A) CALL(AT(1) ID(y), "g", B) CALL(AT(2) ID(x), "f", A)
             CALL(AT(3) ID(y), "g", B),
         "f{'a':1}g{'b':2}"},
    };
    static const calls_row_t messages[] = {
        {USE(0, x, A) USE(1, x, A), one},
        {USE(0, x, A) USE(0, x, A), one},
        {USE(0, x, "") USE(1, x, A), one},
    };
    static const calls_row_t gemini[] = {
        {PARTS(FUNCTION(ID(x), "{'a':1}") "," FUNCTION(ID(x), "{'a':1}")), one},
        {PARTS(FUNCTION("", "{'a':1}")) PARTS(FUNCTION("", "{'a':1}")), one},
    };
    check_calls(state, CHAT, chat, TB_COUNT(chat));
    check_calls(state, MESSAGES, messages, TB_COUNT(messages));
    check_calls(state, GEMINI, gemini, TB_COUNT(gemini));
}

static void test_calls_that_differ_all_stay(void **state) {
    static const char same[] = "f{'a':1}f{'a':1}", two[] = "f{'a':1}f{'b':2}";
    static const calls_row_t chat[] = {
        {CALL(AT(0) ID(x), "f", A) CALL(AT(1) ID(y), "f", A), same},
        {CALL(AT(0) ID(x), "f", A) CALL(AT(0) ID(y), "f", A), same},
        {CALL(AT(0), "f", A) CALL(AT(1), "f", A), same},
        {DELTA("'tool_calls':[" ITEM("", "f", A) "," ITEM("", "f", A) "]"), same},
        {CALL(AT(0) ID(x), "f", A) CALL(AT(1) ID(x), "f", B), two},
        {CALL(AT(0), "f", "") MORE(AT(0), A) CALL(AT(0), "f", "") MORE(AT(0), B), two},
        {CALL(AT(0) ID(x), "f", "") CALL(AT(1) ID(x), "f", "") MORE(AT(1), B) MORE(AT(0), A), two},
        {CALL(ID(x), "f", "{`a`") CALL(ID(y), "f", "{`b`") MORE(ID(x), ":1}") MORE(ID(y), ":2}"),
         two},
        {CALL(AT(0), "f", "") CALL(AT(0), "g", ""), "f{}g{}"},
        {CALL(AT(0), "f", "{`n`:12345678901234567}") CALL(AT(0), "f", "{`n`:12345678901234568}"),
         "f{'n':12345678901234567}f{'n':12345678901234568}"},
    };
    static const calls_row_t messages[] = {
        {USE(0, x, A) USE(1, y, A), same},
        {USE(0, x, A) USE(1, x, B), two},
    };
    static const calls_row_t gemini[] = {
        {PARTS(FUNCTION(ID(x), "{'a':1}")) PARTS(FUNCTION(ID(y), "{'a':1}")), same},
        {PARTS(FUNCTION("", "{'a':1}") "," FUNCTION("", "{'a':1}")), same},
    };
    check_calls(state, CHAT, chat, TB_COUNT(chat));
    check_calls(state, MESSAGES, messages, TB_COUNT(messages));
    check_calls(state, GEMINI, gemini, TB_COUNT(gemini));
}

static void test_a_call_is_not_split_in_two(void **state) {
    static const char one[] = "f{'a':1}";
    static const calls_row_t chat[] = {
        {CALL(AT(0) ID(x), "f", "") MORE(AT(0) ID(y), "{`a`") MORE(AT(0) ID(z), ":1}"), one},
        {CALL(ID(x), "f", "") MORE(ID(y), "") MORE(ID(y), A) MORE(ID(z), ""), one},
        {CALL(AT(0) ID(x), "f", "") CALL(AT(0) ID(y), "f", "{`a`:") CALL(AT(0) ID(z), "f", B)
             CALL(AT(0) ID(w), "f", "}"),
         "f{'a':{'b':2}}"},
        {CALL(AT(0) ID(x), "f", "{`a`") CALL(AT(0) ID(x), "f", ":1}"), one},
        {CALL(AT(0) ID(x), "f", "{`a`") CALL(AT(1) ID(x), "f", ":1}"), one},
        {CALL(AT(0) ID(x), "f", "") MORE(AT(1), "{`a`") MORE(AT(2), ":1}"), one},
        {CALL(AT(0), "f", "") MORE(AT(0) ID(x), A), one},
        {MORE(AT(0) ID(x), "{`a`") CALL(AT(0), "f", ":1}"), one},
        {CALL(AT(0) ID(x), "get", "") CALL(AT(0), "_ti", "") CALL(AT(0), "me", "{}"), "get_time{}"},
        {CALL(AT(0) ID(x), "ge", "") CALL(AT(0) ID(x), "get_time", ""), "get_time{}"},
        {CALL(AT(0) ID(x), "un", "") CALL(AT(0), "known", A), "unknown{'a':1}"},
        {CALL(AT(0) ID(x), "f", A) CALL(AT(1), "", ""), one},
        {CALL(AT(0), "", ""), ""},
        {DELTA("'function_call':{'name':'f'}") DELTA("'function_call':{'arguments':'" A "'}"), one},
        {CHOICE("'message':{'tool_calls':[" ITEM(ID(x), "f", A) "]},'finish_reason':'stop'"), one},
    };
    check_calls(state, CHAT, chat, TB_COUNT(chat));
}

#define ARGS(input) MORE(AT(0), input)
#define HEAD CALL(AT(0) ID(x), "f", "")

static void test_arguments_with_one_reading_are_repaired(void **state) {
    static const char one[] = "f{'a':1}";
    static const calls_row_t chat[] = {
        {HEAD ARGS("{`a`:`x\\ny") ARGS("\\t\\u001b`,\\n`b`:1}"), "f{'a':'x\\ny\\t\\u001b','b':1}"},
        {DELTA("'tool_calls':[{'function':{'name':'f','arguments':{'a':'\t'}}}]"), "f{'a':'\\t'}"},
        {HEAD ARGS("{") ARGS("{`a") ARGS("{`a`:") ARGS("{`a`:1") ARGS(A) ARGS(A), one},
        {HEAD ARGS("{`a`:") ARGS(A), one},
        {HEAD ARGS("{`a`:") ARGS("{`a`:1") ARGS(A), one},
        {HEAD ARGS("{`a`:") ARGS(A) ARGS("}"), "f{'a':{'a':1}}"},
        {HEAD ARGS("{`a`:") ARGS("{`a`:") ARGS("{`a`:1}}}"), "f{'a':{'a':{'a':1}}}"},
        {HEAD ARGS("{`a`:1") ARGS("00") ARGS("00") ARGS("}"), "f{'a':10000}"},
        {HEAD ARGS("{`a`") ARGS(":1}") ARGS("{`a`: 1}"), one},
        {HEAD ARGS(A A A), one},
        {HEAD ARGS("{}") ARGS("{`a`") ARGS(":1}"), one},
        {HEAD ARGS("{}" A), one},
        {HEAD ARGS(A) ARGS("{}"), one},
        {HEAD ARGS("`{\\\\`a\\\\`") ARGS(":1}`") CALL(AT(1) ID(y), "g", B), "f{'a':1}g{'b':2}"},
        {HEAD ARGS("null"), "f{}"},
        {HEAD ARGS(" "), "f{}"},
        {HEAD ARGS("{`a`:`}{`}"), "f{'a':'}{'}"},
        {HEAD ARGS("{`a`:`\\ud83d") ARGS("\\ude00\xc3") ARGS("\xa9`}"), "f{'a':'😀é'}"},
    };
    static const calls_row_t messages[] = {
        {USE(0, x, "{`a`:`\\n`}"), "f{'a':'\\n'}"},
        {USE(0, x, A A), one},
        {BLOCK(0, "{'type':'tool_use','id':'x','name':'f','input':'" A "'}"), one},
    };
    static const calls_row_t gemini[] = {{PARTS(FUNCTION("", "'" A "'")), one}};
    check_calls(state, CHAT, chat, TB_COUNT(chat));
    check_calls(state, MESSAGES, messages, TB_COUNT(messages));
    check_calls(state, GEMINI, gemini, TB_COUNT(gemini));
}

static void test_the_model_is_told_of_a_call_that_cannot_be_read(void **state) {
    static const struct {
        size_t protocol;
        const char *events, *reason, *told;
    } rows[] = {
        {CHAT, HEAD ARGS("{`a`:`rm -r /tm"), "tool_calls", "rm -r /tm"},
        {CHAT, HEAD ARGS("{`a`:1"), "stop", "ends too early"},
        {CHAT, HEAD ARGS(A B), "stop", "several JSON objects"},
        {CHAT, HEAD ARGS(A " and so"), "stop", "not valid JSON"},
        {CHAT, HEAD ARGS("{`a`:`\\\\d`}"), "stop", "not valid JSON"},
        {CHAT, HEAD ARGS("[1]"), "stop", "not a JSON object"},
        {CHAT, HEAD ARGS("`ls`"), "stop", "not valid JSON"},
        {CHAT, ARGS(A), "stop", "no name"},
        {CHAT, "", "function_call_filter: MALFORMED_FUNCTION_CALL", "could not read"},
        {MESSAGES, USE(0, x, "{a}"), "tool_use", "not valid JSON"},
        {GEMINI, "", "MALFORMED_FUNCTION_CALL", "MALFORMED_FUNCTION_CALL"},
    };
    for (size_t i = 0; i < TB_COUNT(rows); i++) {
        tb_talk_t *talk = ask(state, rows[i].protocol, rows[i].events);
        const tb_answer_t *answer = finish(talk, rows[i].protocol, rows[i].reason);
        assert_int_equal(answer->stop, TB_TOOL_USE);
        assert_int_equal(answer->msg.call_count, 1);
        assert_str(answer->msg.calls[0].name, "invalid_tool_call");
        assert_has(answer->msg.calls[0].input, rows[i].told);
        /* The deltas give no call of the real tool that an agent could run. */
        const char *events = tb_talk_json(talk, tb_talk_events(talk).ptr).ptr;
        tb_str_t input = tb_str(strchr(events, '>') + 1);
        assert_true(strstr(events, " invalid_tool_call>") ||
                    !tb_json_object_text(talk->pool, input, &input, &(tb_err_t){0}));
    }
}

static void test_a_call_that_the_limit_cut_is_not_completed_by_a_guess(void **state) {
    tb_talk_t *talk = ask(state, CHAT, HEAD ARGS("{`a`:") ARGS(A));
    assert_int_equal(finish(talk, CHAT, "length")->msg.call_count, 0);
}

static void test_a_dropped_call_leaves_the_provider_state(void **state) {
    tb_talk_t *talk = ask(state, CHAT,
                          CALL(AT(0) ID(x), "f", A) CALL(AT(1) ID(x), "f", A)
                              CALL(AT(2) ID(y) "'extra_content':{},", "f", B));
    assert_has(finish(talk, CHAT, "stop")->msg.provider_state, "\"extra_content\":[null,{}]");
    ask(state, MESSAGES, BLOCK(0, "{'type':'thinking','signature':'S'}") USE(1, x, A) USE(2, x, A));
    assert_int_equal(tb_talk_count(finish(talk, MESSAGES, "stop")->msg.provider_state, "tool_use"),
                     1);
    ask(state, GEMINI, PARTS(FUNCTION(ID(x), "{}") "," FUNCTION(ID(x), "{}")));
    assert_int_equal(tb_talk_count(finish(talk, GEMINI, "stop")->msg.provider_state, "call_"), 1);
}

/* ---- Endings ---- */

static tb_talk_t *end_half_sentence(void **state, size_t protocol, const char *reason) {
    tb_talk_t *talk = ask(state, protocol, protocols[protocol].start);
    feed(talk, protocols[protocol].text, "The first");
    feed(talk, protocols[protocol].finish, reason);
    return talk;
}

static void test_only_a_known_normal_stop_makes_a_whole_answer(void **state) {
    static const char *const whole[] = {"stop",          "STOP",     "eos",
                                        "eos_token",     "end_turn", "end",
                                        "stop_sequence", "COMPLETE", "End-Turn"};
    static const char *const cut[] = {"length", "LENGTH", "max_tokens", "pause_turn",
                                      "model_context_window_exceeded"};
    static const char *const refused[] = {"content_filter", "sensitive", "SAFETY", "refusal",
                                          "content_filter: PROHIBITED_CONTENT"};
    static const char *const failed[] = {
        "network_error", "error", "novelty", "OTHER", "", "null", "content_filter: RECITATION",
        "repetition"};
    for (size_t p = 0; p < TB_COUNT(protocols); p++) {
        for (size_t i = 0; i < TB_COUNT(whole); i++)
            assert_int_equal(tb_talk_answer(end_half_sentence(state, p, whole[i]))->stop,
                             TB_END_TURN);
        for (size_t i = 0; i < TB_COUNT(cut); i++)
            assert_int_equal(tb_talk_answer(end_half_sentence(state, p, cut[i]))->stop,
                             TB_MAX_TOKENS);
        for (size_t i = 0; i < TB_COUNT(refused); i++)
            assert_int_equal(tb_talk_error(end_half_sentence(state, p, refused[i]))->kind,
                             TB_ERROR_INPUT);
        for (size_t i = 0; i < TB_COUNT(failed); i++) {
            const tb_turn_error_t *error = tb_talk_error(end_half_sentence(state, p, failed[i]));
            assert_int_equal(error->code, 502);
            assert_int_equal(error->kind, TB_ERROR_OTHER);
        }
    }
}

static void test_a_normal_stop_does_not_hide_a_bad_ending(void **state) {
    static const char *const cut[] = {
        FINISH("length") FINISH("stop"),
        FINISH("stop") FINISH("length"),
        CHOICE("'finish_reason':'tool_calls','native_finish_reason':'max_output_tokens'"),
    };
    static const char *const failed[] = {
        FINISH("stop") FINISH("network_error"),
        FINISH("stop") "{'error':{'message':'lost'}}\n[DONE]",
        CHOICE("'finish_reason':'stop','error':{'message':'lost'}"),
    };
    for (size_t i = 0; i < TB_COUNT(cut); i++)
        assert_int_equal(tb_talk_answer(ask(state, CHAT, cut[i]))->stop, TB_MAX_TOKENS);
    for (size_t i = 0; i < TB_COUNT(failed); i++)
        assert_int_equal(tb_talk_error(ask(state, CHAT, failed[i]))->code, 502);
    assert_int_equal(finish(end_half_sentence(state, GEMINI, "MAX_TOKENS"), GEMINI, "STOP")->stop,
                     TB_MAX_TOKENS);

    tb_talk_t *talk = ask(state, CHAT, FINISH("stop") SAY("And"));
    tb_completion_end(talk->completion, &(tb_turn_error_t){504, .message = TB_STR("stalled")});
    assert_int_equal(tb_talk_error(talk)->code, 504);
}

/* ---- Text ---- */

static void check_text(void **state, size_t protocol, const char *const *deltas, const char *text) {
    tb_talk_t *talk = ask(state, protocol, protocols[protocol].start);
    for (; *deltas; deltas++)
        feed(talk, protocols[protocol].text, *deltas);
    assert_str(text_of(finish(talk, protocol, "stop")), text);
    assert_str(tb_talk_events(talk), text);
}

static void test_a_character_that_is_split_between_deltas_is_joined(void **state) {
    static const struct {
        const char *text, *deltas[5];
    } rows[] = {
        {"a😀b", {"a\\ud83d", "\\ude00b"}},
        {"😀😀", {"\\uD83D", "", "\\uDE00\\uD83D", "\\uDE00"}},
        {"a😀b", {"a\xf0", "\x9f\x98", "\x80\x62"}},
        {"a\ufffdb\ufffd", {"a\\ud83d", "b\\ud83d"}},
        {"\\ud83d\ufffd", {"\\\\ud83d", "\\ude00"}},
        {"\ufffd\ufffd", {"\ufffd", "\\ufffd"}},
    };
    for (size_t p = 0; p < TB_COUNT(protocols); p++)
        for (size_t i = 0; i < TB_COUNT(rows); i++)
            check_text(state, p, rows[i].deltas, rows[i].text);
    tb_talk_t *talk =
        ask(state, CHAT,
            DELTA("'reasoning_content':'\\ud83d'") SAY("a") DELTA("'reasoning_content':'\\ude00'"));
    assert_has(finish(talk, CHAT, "stop")->msg.provider_state, "\"😀\"");
    ask(state, MESSAGES,
        BLOCK(0, "{'type':'thinking','thinking':'\\ud83d','signature':'S'}")
            BLOCK_DELTA(0, "'thinking':'\\ude00'"));
    assert_has(finish(talk, MESSAGES, "stop")->msg.provider_state, "\"😀\"");
}

static void test_reasoning_in_tags_is_no_text_wherever_the_deltas_are_cut(void **state) {
    static const char *const rows[][2] = {
        {"<think>hm</think>Hi", "Hi"},
        {"  <think>a < b </thin </think>  Hi there ", "Hi there "},
        {"<think></think> <think>hm</think>Hi", "Hi"},
        {"</think> Hi", "Hi"},
        {"<think>never closed", ""},
        {"[THINK]hm[/THINK]Hi", "Hi"},
        {"◁think▷hm◁/think▷Hi", "Hi"},
        {"<thinking>hm</thinking>Hi", "Hi"},
        {"<think>hm</think>Use <think>x</think>", "Use <think>x</think>"},
        {"Use <think>x</think> tags", "Use <think>x</think> tags"},
        {" <thinker>", " <thinker>"},
        {"<thin", "<thin"},
    };
    tb_pool_t *pool = tb_talk_with(state, &tb_provider_openai)->pool;
    for (size_t p = 0; p < TB_COUNT(protocols); p++) {
        for (size_t i = 0; i < TB_COUNT(rows); i++) {
            for (size_t cut = 0; rows[i][0][cut]; cut++) {
                const char *start = tb_pool_copy(pool, (tb_str_t){rows[i][0], cut}).ptr;
                check_text(state, p, (const char *[]){start, rows[i][0] + cut, NULL}, rows[i][1]);
            }
        }
    }
}

static void test_a_tag_that_the_prompt_asks_for_is_text(void **state) {
    tb_talk_with(state, &tb_provider_openai)->assignment.system = TB_STR("Use <thinking>, <think>");
    check_text(state, CHAT, (const char *[]){"<thinking>a</thinking>", NULL},
               "<thinking>a</thinking>");
    check_text(state, CHAT, (const char *[]){"<think>a</think>b", NULL}, "b");
}

static void test_content_in_parts_or_in_a_last_message_is_read_once(void **state) {
    static const char *const rows[] = {
        DELTA("'content':[{'type':'thinking','thinking':[{'type':'text','text':'hm'}]},"
              "{'type':'reasoning','text':'hm'},{'type':'text','text':'H'},'i']"),
        CHOICE("'message':{'content':'Hi'},'finish_reason':'stop'"),
        SAY("Hi") CHOICE("'message':{'content':'Hi'},'finish_reason':'stop'"),
    };
    for (size_t i = 0; i < TB_COUNT(rows); i++)
        assert_str(text_of(finish(ask(state, CHAT, rows[i]), CHAT, "stop")), "Hi");
}

int main(void) {
    const struct CMUnitTest tests[] = {
        TB_TALK_TEST(test_a_call_that_is_sent_twice_is_one_call),
        TB_TALK_TEST(test_calls_that_differ_all_stay),
        TB_TALK_TEST(test_a_call_is_not_split_in_two),
        TB_TALK_TEST(test_arguments_with_one_reading_are_repaired),
        TB_TALK_TEST(test_the_model_is_told_of_a_call_that_cannot_be_read),
        TB_TALK_TEST(test_a_call_that_the_limit_cut_is_not_completed_by_a_guess),
        TB_TALK_TEST(test_a_dropped_call_leaves_the_provider_state),
        TB_TALK_TEST(test_only_a_known_normal_stop_makes_a_whole_answer),
        TB_TALK_TEST(test_a_normal_stop_does_not_hide_a_bad_ending),
        TB_TALK_TEST(test_a_character_that_is_split_between_deltas_is_joined),
        TB_TALK_TEST(test_reasoning_in_tags_is_no_text_wherever_the_deltas_are_cut),
        TB_TALK_TEST(test_a_tag_that_the_prompt_asks_for_is_text),
        TB_TALK_TEST(test_content_in_parts_or_in_a_last_message_is_read_once),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
