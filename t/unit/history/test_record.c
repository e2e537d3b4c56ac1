#include "history/record.h"
#include "support/unit.h"

/* What `line` becomes when it is read and written again, or the error. */
static tb_str_t rewritten(const tb_test_t *test, const char *line) {
    tb_err_t err;
    const tb_record_t *record = tb_record_decode(tb_str(line), &err);
    if (!record)
        return tb_pool_copy(test->pool, tb_str(err.text));
    tb_buf_t out = {0};
    tb_record_encode(&out, record, "T");
    const tb_str_t text = tb_pool_copy(test->pool, (tb_str_t){out.data, out.len - 1});
    tb_buf_free(&out);
    tb_record_free(record);
    return text;
}

/* `members` has ' for ". */
static const char *make_line(const tb_test_t *test, const char *members, int version) {
    char *line =
        (char *)tb_pool_printf(test->pool, "{'ts':'T',%s,'v':%d,'turn':3}", members, version).ptr;
    for (char *at = line; *at; at++)
        if (*at == '\'')
            *at = '"';
    return line;
}

static void test_every_kind_of_relayed_line_comes_back_as_it_was(void **state) {
    static const char *const bodies[] = {
        "'event':'request','model':'m','endpoint':'messages','asked_model':'a','changes':['c'],"
        "'first_piece':5,'pieces':[{'a':[[[1.10]]]},'\\ud800'],'lists':{'fields':[[5,1]],'tools':"
        "[],'messages':[[2,0,7],[6,1]]},'marks':[{'list':'messages','path':[7,0],'value':{'a':{}}}"
        "]",
        "'event':'calls','tool_calls':[{'id':'a','name':'f','input':{'x':[1]}}]",
        "'role':'assistant','stop_reason':'end_turn','usage':{'input_tokens':3,'output_tokens':2,"
        "'cached_input_tokens':1},'note':'n','response_id':'r','first_piece':1,'pieces':[{}],"
        "'lists':{'output':[[1,1]]},'keys':['0123456789abcdef0123456789abcdef']",
        "'event':'cancelled','text':'par','tool_calls':[{'id':'a','name':'f','input':{}}],"
        "'changes':['c'],'output':[{'a':[[1]]}]",
    };
    for (size_t i = 0; i < TB_COUNT(bodies); i++) {
        const char *line = make_line(*state, bodies[i], 2);
        assert_str(rewritten(*state, line), line);
    }
}

static void test_a_request_with_bad_ranges_is_refused(void **state) {
    static const char *const lists[] = {
        "{}",       "[1]",       "[[0,1]]",           "[[1,3]]",         "[[1.5,1]]",
        "[[1,-1]]", "[[3,0,1]]", "[[1,0,1],[2,0,1]]", "[[1,0,1000001]]", "[[1,0,1,1]]"};
    const tb_test_t *test = *state;
    for (size_t i = 0; i < TB_COUNT(lists); i++) {
        const tb_str_t members = tb_pool_printf(
            test->pool,
            "'event':'request','endpoint':'chat','first_piece':2,'pieces':[0],'lists':{'tools':%s}",
            lists[i]);
        assert_has(rewritten(test, make_line(test, members.ptr, 2)), "\"tools\" is not ranges");
    }
}

static void test_every_kind_of_line_comes_back_as_it_was(void **state) {
    static const char *const bodies[] = {
        "'role':'user','content':[{'type':'text','text':'a\\u0000\\n\\\\é'},"
        "{'type':'image','media_type':'image/png','data':'AAEC/w=='}]",
        "'role':'assistant','tool_calls':[{'id':'a','name':'f','input':{'input':[{}],'big':"
        "123456789012345678901234567890,'x':1.10}},{'id':'b','name':'g','input':{'s':']}'}}],"
        "'agent':'coder','stop_reason':'tool_use','usage':{'input_tokens':3,'output_tokens':2,"
        "'cached_input_tokens':1},'provider_state':{'z':1,'a':2}",
        "'role':'tool','tool_call_id':'a','is_error':true",
        "'event':'turn','model':'m','request_id':'r','reply_to':'i','agent':'a','messages':2,"
        "'finish':true",
        "'event':'system','text':''",
        "'event':'tools','tools':[{'name':'f','description':'d','parameters':{'maximum':1e2}}]",
        "'event':'failed','code':429,'kind':'too_long','message':'m','text':'par'",
        "'event':'failed','code':400,'kind':'input','message':'m','usage':{'input_tokens':3,'"
        "output_tokens':2,'cached_input_tokens':1},'estimated_tokens':4",
        "'event':'cancelled','unsent':true",
        "'event':'dropped','since':0,'until':2",
        "'event':'cancelled','text':'par'",
        "'event':'dropped','since':2",
        "'event':'window','keeps':2",
        "'event':'reset'",
        "'event':'repaired','set_aside':2,'last_hash':'h'",
    };
    const tb_test_t *test = *state;
    for (size_t i = 0; i < TB_COUNT(bodies); i++) {
        const char *line = make_line(test, bodies[i], 1);
        assert_str(rewritten(test, line), line);
    }
}

static void test_the_originals_oddities_load(void **state) {
    assert_has(
        rewritten(*state, "{\"role\":\"assistant\",\"content\":null,\"more\":1,\"tool_calls\":"
                          "[{\"id\":\"a\",\"name\":\"f\",\"input\":null}, "
                          "{\"input\": \"\",\"id\":\"b\",\"name\":\"f\"}]}"),
        "[{\"id\":\"a\",\"name\":\"f\",\"input\":{}},{\"id\":\"b\",\"name\":\"f\",\"input\":{}}]");
    assert_str(rewritten(*state, "{\"role\":\"assistant\",\"content\":[{\"type\":\"thinking\"}]}"),
               "{\"ts\":\"T\",\"role\":\"assistant\",\"v\":1,\"turn\":0}");
}

static void test_a_bad_line_says_why_and_quotes_nothing(void **state) {
    assert_str(rewritten(*state, "{\"role\":secret}"), "not valid JSON (invalid token at byte 14)");
    assert_has(rewritten(*state, "{\"role\":\"user\"},"), "a comma follows");
    assert_has(rewritten(*state, "```json"), "one whole object");
    assert_has(
        rewritten(*state, "{\"role\":\"user\",\"content\":[{\"type\":\"Text\",\"text\":\"x\"}]}"),
        "a block's type is not");
    assert_has(rewritten(*state, "{\"role\":\"user\",\"content\":[{\"type\":\"text\"}]}"),
               "has no text");
    assert_has(rewritten(*state, "{\"role\":\"user\",\"agent\":\"caf\xe9\"}"), "not UTF-8");
    assert_has(rewritten(*state, "[]"), "neither an event nor");
    assert_has(rewritten(*state, "{\"role\":\"user\",\"content\":\"x\"}"),
               "\"content\" is not a list");
    assert_has(
        rewritten(*state, "{\"role\":\"user\",\"content\":[{\"type\":\"image\",\"data\":\"?\"}]}"),
        "not base64");
    assert_has(rewritten(*state, "{\"role\":\"user\",\"v\":3}"), "format 3 by a later version");
}

int main(void) {
    const struct CMUnitTest tests[] = {
        TB_TEST(test_every_kind_of_line_comes_back_as_it_was),
        TB_TEST(test_every_kind_of_relayed_line_comes_back_as_it_was),
        TB_TEST(test_a_request_with_bad_ranges_is_refused),
        TB_TEST(test_the_originals_oddities_load),
        TB_TEST(test_a_bad_line_says_why_and_quotes_nothing),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
