/* What all providers share: responses that are no answer. And echo, which needs no response. */
#include "support/talk.h"

#define ERROR(type, message) "{'type':'error','error':{'type':'" type "','message':'" message "'}}"

static const tb_turn_error_t *respond(tb_talk_t *talk, int status, const char *type,
                                      const char *body) {
    tb_talk_request(talk);
    tb_completion_head(talk->completion, status, type);
    tb_completion_feed(talk->completion, tb_talk_json(talk, body));
    return tb_talk_error(talk);
}

/* Whatever the controller sends. */
static void test_a_reserved_extra_setting_makes_no_request(void **state) {
    static const char *const rows[][2] = {
        {"{'messages':[]}", "'messages' in extra would replace the messages"},
        {"{'System_Instruction':1}", "'System_Instruction' in extra would replace the system"},
        {"{'seed':1,'tools':[]}", "'tools' in extra would replace the tools"},
        {"{'models':['m']}", "'models' in extra would replace the model"},
        {"{'maxCompletionTokens':9}", "'maxCompletionTokens' in extra would replace the token"},
        {"{'generation_config':{'max_output_tokens':9}}", "'max_output_tokens' in extra would"},
        {"{'generationConfig':{'candidateCount':2}}", "'candidateCount' in extra would replace"},
        {"{'extra_body':{'google':{'cached_content':1}}}", "'cached_content' in extra would"},
        {"{'N':2}", "'N' in extra would replace the number of answers"},
        {"{'stream':false}", "'stream' in extra would replace streaming"},
        {"{'api_base':''}", "'api_base' in extra would replace the address"},
        {"{'m\\u006fdel':'m'}", "'m\\u006fdel' in extra is not a plain name"},
        {"{'ſtream':false}", "'ſtream' in extra is not a plain name"},
        {"{'generationConfig':{},'generation_config':{}}", "'generation_config' in extra is given"},
        {"{'seed':1,'seed':1}", "'seed' in extra is given twice"},
        {"{'generationConfig':[]}", "'generationConfig' in extra must hold an object"},
        {"{'seed':1},'model':{}", "extra is not valid JSON"},
        {"[]", "extra is not a JSON object"},
    };
    for (const tb_provider_t *const *provider = tb_providers; *provider; provider++) {
        tb_talk_t *talk = tb_talk_with(state, *provider);
        for (size_t i = 0; i < TB_COUNT(rows); i++) {
            talk->assignment.extra = tb_talk_json(talk, rows[i][0]);
            assert_str(tb_talk_request(talk), "");
            assert_int_equal(tb_talk_error(talk)->kind, TB_ERROR_CONFIG);
            assert_has(tb_talk_error(talk)->message, tb_talk_json(talk, rows[i][1]).ptr);
        }
    }
}

static void test_an_error_in_a_stream_gets_the_nearest_status(void **state) {
    static const struct {
        int code;
        const char *stream;
    } rows[] = {
        {529, "event: error\ndata: " ERROR("overloaded_error", "why") "\n\n"},
        {429, "data: " ERROR("rate_limit_error", "why") "\n\n"},
        {400, "error: {'code':400,'message':'why'}\n\ndata: [DONE]\n\n"},
        {503, "data: {'error':{'code':'503','message':'why'},'choices':[]}\n\n"},
        {500, "data: {'error':{'type':'server_error','message':'why'}}\n\n"},
        {502, "data: {'error':'why'}\n\n"},
    };
    tb_talk_t *talk = tb_talk_with(state, &tb_provider_openai);
    for (size_t i = 0; i < TB_COUNT(rows); i++) {
        const tb_turn_error_t *error = respond(talk, 200, "text/event-stream", rows[i].stream);
        assert_int_equal(error->code, rows[i].code);
        assert_str(error->message, "why");
    }
}

static void test_a_response_that_is_no_stream_says_so(void **state) {
    tb_talk_t *talk = tb_talk_with(state, &tb_provider_openai);
    assert_has(respond(talk, 200, "text/html", "<p>")->message, "no event stream; check base-url");
    assert_int_equal(respond(talk, 200, "application/json", ERROR("billing_error", "x"))->code,
                     402);
    assert_int_equal(respond(talk, 307, "", "")->kind, TB_ERROR_CONFIG);
    assert_has(respond(talk, 502, "text/html", " Bad Gateway\n")->message, "502: Bad Gateway");
}

static void test_an_endless_error_ends(void **state) {
    tb_talk_t *talk = tb_talk_with(state, &tb_provider_openai);
    tb_talk_request(talk);
    assert_false(tb_completion_head(talk->completion, 500, "text/event-stream"));
    for (size_t i = 0; i < TB_ERROR_BODY_MAX; i++) {
        assert_null(tb_completion_ending(talk->completion));
        tb_completion_feed(talk->completion, TB_STR("x"));
    }
    assert_non_null(tb_completion_ending(talk->completion));
}

static void test_echo_repeats_the_last_message(void **state) {
    tb_talk_t *talk = tb_talk_with(state, &tb_provider_echo);
    tb_message_t *last = tb_talk_say(talk, TB_USER, "🟥é🟥 and more 🟥");
    tb_talk_add_image(talk, last, 1, 40);
    last->blocks[last->block_count++].data = TB_STR("too");
    assert_str(tb_talk_request(talk), "");
    assert_str(tb_talk_events(talk), "🟥é🟥 and more 🟥\ntoo");
    assert_str(tb_talk_answer(talk)->msg.blocks[0].data, "🟥é🟥 and more 🟥\ntoo");
}

int main(void) {
    const struct CMUnitTest tests[] = {
        TB_TALK_TEST(test_a_reserved_extra_setting_makes_no_request),
        TB_TALK_TEST(test_an_error_in_a_stream_gets_the_nearest_status),
        TB_TALK_TEST(test_a_response_that_is_no_stream_says_so),
        TB_TALK_TEST(test_an_endless_error_ends),
        TB_TALK_TEST(test_echo_repeats_the_last_message),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
