/* What providers' errors are taken to mean. */
#include "support/talk.h"

#define ERROR(type, message) "{'type':'error','error':{'type':'" type "','message':'" message "'}}"
#define INVALID(message) ERROR("invalid_request_error", message)
#define CODED(code, message) "{'error':{'code':'" code "','message':'" message "'}}"
#define ROUTED(raw) "{'error':{'message':'Provider returned error','metadata':{'raw':" raw "}}}"

typedef struct {
    int status;
    tb_error_kind_t kind;
    const char *body;
    tb_cutbacks_t remedy;
} row_t;

static const tb_turn_error_t *refuse(tb_talk_t *talk, int status, const char *body) {
    tb_talk_request(talk);
    tb_completion_head(talk->completion, status, "application/json");
    tb_completion_feed(talk->completion, tb_talk_json(talk, body));
    return tb_talk_error(talk);
}

static void check_rows(void **state, const row_t *rows, size_t count) {
    tb_talk_t *talk = tb_talk_with(state, &tb_provider_anthropic);
    for (const row_t *row = rows; row < rows + count; row++) {
        const tb_turn_error_t *error = refuse(talk, row->status, row->body);
        if (error->kind != row->kind || error->code != row->status || error->remedy != row->remedy)
            fail_msg("%s gave code %d, kind %d and remedy %u", row->body, error->code, error->kind,
                     error->remedy);
        assert_int_equal(error->origin, TB_FROM_PROVIDER);
    }
}

#define ROW(status, kind, body)                                                                    \
    { status, kind, body, 0 }

static void test_errors_that_only_the_operator_can_mend(void **state) {
    static const row_t rows[] = {
        ROW(401, TB_ERROR_CONFIG, ERROR("authentication_error", "invalid x-api-key")),
        ROW(404, TB_ERROR_CONFIG, "<html>Not Found</html>"),
        ROW(400, TB_ERROR_CONFIG, INVALID("max_tokens: 99999 > 64000, which is the maximum")),
        ROW(400, TB_ERROR_CONFIG, INVALID("Your credit balance is too low to send a message")),
        ROW(400, TB_ERROR_CONFIG, "[{'error':{'message':'API key not valid.'}}]"),
        ROW(400, TB_ERROR_CONFIG, "{'error':'llama2 does not support tools'}"),
        ROW(400, TB_ERROR_CONFIG,
            "{'object':'error','message':'The maximum context length is 4096 tokens. However, you "
            "requested 8200 tokens (8 in the messages, 8192 in the completion).'}"),
        ROW(413, TB_ERROR_CONFIG,
            INVALID("Request too large on tokens per minute (TPM): Limit 6000, Requested 8230")),
        ROW(500, TB_ERROR_CONFIG, "{'error':{'message':'tools param requires --jinja flag'}}"),
        ROW(429, TB_ERROR_CONFIG, CODED("insufficient_quota", "no")),
        ROW(429, TB_ERROR_CONFIG,
            "{'error':{'details':{'error_code':'enforced_spend_limit_reached'}}}"),
        ROW(429, TB_ERROR_CONFIG, CODED("project_spend_limit_exceeded", "no")),
        ROW(429, TB_ERROR_CONFIG, CODED("credit_balance_exhausted", "no")),
        ROW(429, TB_ERROR_CONFIG, INVALID("Your project has exceeded its monthly spending cap.")),
        ROW(429, TB_ERROR_CONFIG, INVALID("Your prepayment credits are depleted.")),
        ROW(429, TB_ERROR_CONFIG, INVALID("Insufficient balance or no resource package.")),
    };
    check_rows(state, rows, TB_COUNT(rows));
}

static void test_errors_that_say_too_long(void **state) {
    static const row_t rows[] = {
        ROW(400, TB_ERROR_TOO_LONG, INVALID("prompt is too long: 9 tokens > 8 maximum")),
        ROW(400, TB_ERROR_TOO_LONG, INVALID("input length and `max_tokens` exceed context limit")),
        ROW(400, TB_ERROR_TOO_LONG,
            "{'object':'error','message':'The maximum context length is 32768 tokens. However, you "
            "requested 38192 tokens (30000 in the messages, 8192 in the completion).'}"),
        ROW(400, TB_ERROR_TOO_LONG, ERROR("exceed_context_size_error", "no")),
        ROW(400, TB_ERROR_TOO_LONG, INVALID("Your request exceeded model token limit: 262144")),
        ROW(400, TB_ERROR_TOO_LONG, INVALID("Range of input length should be [1, 129024]")),
        ROW(400, TB_ERROR_TOO_LONG, INVALID("The maximum prompt length is 131072")),
        ROW(413, TB_ERROR_TOO_LONG, ""),
        ROW(429, TB_ERROR_TOO_LONG,
            CODED("rate_limit_exceeded", "Request too large on tokens per min (TPM): Limit 30000, "
                                         "Requested 40000. The tokens must be reduced.")),
        ROW(500, TB_ERROR_TOO_LONG, "{'error':'the input length exceeds the context length'}"),
        ROW(400, TB_ERROR_TOO_LONG,
            ROUTED("'{\\'error\\':{\\'message\\':\\'prompt is too long\\'}}'")),
        ROW(400, TB_ERROR_TOO_LONG, ROUTED(CODED("context_length_exceeded", "no"))),
        ROW(400, TB_ERROR_TOO_LONG, ROUTED("'Input is too long'")),
    };
    check_rows(state, rows, TB_COUNT(rows));
}

static void test_errors_that_name_their_remedy(void **state) {
    static const row_t rows[] = {
        ROW(400, TB_ERROR_THINKING,
            INVALID("messages.1.content.0: Invalid `signature` in `thinking` block")),
        ROW(400, TB_ERROR_THINKING,
            INVALID("messages.1: The block is bound to a different conversation.")),
        ROW(400, TB_ERROR_THINKING, INVALID("Function call is missing a thought_signature")),
        {422, TB_ERROR_THINKING,
         "{'message':{'detail':[{'loc':['body','messages',1,'reasoning_content'],'msg':'Extra'}]}}",
         TB_NO_REASONING},
        {404, TB_ERROR_OTHER, INVALID("No endpoints found that support image input"), TB_NO_IMAGES},
        {400, TB_ERROR_OTHER, INVALID("image_url is only supported by certain models."),
         TB_NO_IMAGES},
        {500, TB_ERROR_OTHER, INVALID("image input is not supported - hint: mmproj"), TB_NO_IMAGES},
        {400, TB_ERROR_OTHER, INVALID("Tool call id was call_0 but must have a length of 9."),
         TB_STRICT_FORM},
        {422, TB_ERROR_OTHER, "{'detail':'roles of messages must alternate'}", TB_STRICT_FORM},
        {400, TB_ERROR_OTHER, INVALID("Unrecognized request argument supplied: stream_options"),
         TB_NO_OPTIONAL_FIELDS},
        {422, TB_ERROR_OTHER, "{'detail':[{'loc':['body','stream_options'],'msg':'Extra inputs'}]}",
         TB_NO_OPTIONAL_FIELDS},
        {400, TB_ERROR_OTHER, INVALID("messages.0.content.0.cache_control: not permitted"),
         TB_NO_OPTIONAL_FIELDS},
        {400, TB_ERROR_OTHER, INVALID("tools.0.custom.input_schema.properties.quota: invalid"),
         TB_SIMPLE_SCHEMAS},
    };
    check_rows(state, rows, TB_COUNT(rows));
}

static void test_only_a_sure_sign_blames_the_content(void **state) {
    static const row_t rows[] = {
        ROW(400, TB_ERROR_INPUT, CODED("content_filter", "no")),
        ROW(400, TB_ERROR_INPUT, CODED("invalid_prompt", "no")),
        ROW(400, TB_ERROR_INPUT, INVALID("Content Exists Risk")),
        ROW(403, TB_ERROR_INPUT, INVALID("Your input was flagged for harassment")),
        {400, TB_ERROR_INPUT, INVALID("Could not process image"), TB_NO_IMAGES},
        ROW(400, TB_ERROR_OTHER,
            INVALID("This deployment is paused; contact support with this message id")),
        ROW(400, TB_ERROR_OTHER, CODED("content_filter_error", "The contents are not filtered")),
        ROW(400, TB_ERROR_OTHER, INVALID("Our safety policy is being updated; the image is gone")),
        ROW(400, TB_ERROR_OTHER,
            CODED("tool_use_failed", "Failed to call a function. Adjust your prompt.")),
        ROW(400, TB_ERROR_OTHER, "{'error':{'message':'no','param':'messages[1].role'}}"),
        ROW(422, TB_ERROR_OTHER,
            "{'detail':[{'loc':['body'],'msg':'no','input':'prompt is too long'}]}"),
        ROW(400, TB_ERROR_OTHER, "<meta content=x>The prompt is too long</meta>"),
        ROW(429, TB_ERROR_OTHER, ERROR("rate_limit_error", "too many prompt tokens")),
        ROW(429, TB_ERROR_OTHER,
            INVALID("Rate limit reached on tokens per minute (TPM): Limit 6000")),
        ROW(500, TB_ERROR_OTHER, ERROR("api_error", "messages: lost")),
        ROW(500, TB_ERROR_OTHER, ERROR("server_error", "Context size has been exceeded.")),
        ROW(507, TB_ERROR_OTHER, ERROR("api_error", "no room")),
    };
    check_rows(state, rows, TB_COUNT(rows));
}

static void test_an_error_shows_its_cause_and_the_remedy(void **state) {
    tb_talk_t *talk = tb_talk_with(state, &tb_provider_openai);
    assert_str(refuse(talk, 400, ROUTED("'{\\'error\\':{\\'message\\':\\'why\\'}}'"))->message,
               "Provider returned error: why");
    assert_str(
        refuse(talk, 422, "{'detail':[{'loc':['body','a',0],'msg':'no','input':'x'}]}")->message,
        "body.a.0: no");
    assert_has(refuse(talk, 404, "404 page not found")->message, "(check base-url and model)");
    talk->assignment.tools = TB_NEW(talk->pool, tb_tool_t, talk->assignment.tool_count = 200);
    for (size_t i = 0; i < talk->assignment.tool_count; i++)
        talk->assignment.tools[i] =
            (tb_tool_t){tb_pool_printf(talk->pool, "t%zu", i), .parameters = TB_STR("{}")};
    const tb_turn_error_t *error = refuse(talk, 400, INVALID("more functions than allowed"));
    assert_int_equal(error->kind, TB_ERROR_CONFIG);
    assert_has(error->message, "200 tools; offer fewer, for example with an allowlist");
    assert_has(refuse(talk, 400, INVALID("no"))->message, "allowlist");
}

static void test_an_extra_setting_never_costs_a_message(void **state) {
    static const struct {
        tb_error_kind_t kind;
        const char *extra, *body;
    } rows[] = {
        {TB_ERROR_CONFIG, "{'response_format':{}}",
         INVALID("messages: need json for response_format")},
        {TB_ERROR_CONFIG, "{'safety_identifier':1}", INVALID("safety_identifier: must be text")},
        {TB_ERROR_CONFIG, "{'thinking':{}}", INVALID("`thinking` is not supported")},
        {TB_ERROR_CONFIG, "{'a':{'thinkingLevel':1}}", INVALID("Thinking level is not for tools")},
        {TB_ERROR_OTHER, "{'seed':1}", INVALID("this prompt cannot be seeded")},
        {TB_ERROR_OTHER, "{'seed':1,'a':{'type':1}}", INVALID("tools.0.properties.seed.type: no")},
        {TB_ERROR_INPUT, "{'seed':1}", INVALID("Could not process image")},
        {TB_ERROR_THINKING, "{'thinking':{}}", INVALID("Invalid `signature` in `thinking` block")},
        {TB_ERROR_TOO_LONG, "{'thinking':{}}", INVALID("prompt is too long for thinking")},
    };
    tb_talk_t *talk = tb_talk_with(state, &tb_provider_anthropic);
    for (size_t i = 0; i < TB_COUNT(rows); i++) {
        talk->assignment.extra = tb_talk_json(talk, rows[i].extra);
        const tb_turn_error_t *error = refuse(talk, 400, rows[i].body);
        if (error->kind != rows[i].kind)
            fail_msg("%s gave kind %d", rows[i].body, error->kind);
        assert_int_equal(tb_str_has(error->message, "extra settings may be the cause"),
                         error->kind == TB_ERROR_OTHER);
    }
}

int main(void) {
    const struct CMUnitTest tests[] = {
        TB_TALK_TEST(test_errors_that_only_the_operator_can_mend),
        TB_TALK_TEST(test_errors_that_say_too_long),
        TB_TALK_TEST(test_errors_that_name_their_remedy),
        TB_TALK_TEST(test_only_a_sure_sign_blames_the_content),
        TB_TALK_TEST(test_an_error_shows_its_cause_and_the_remedy),
        TB_TALK_TEST(test_an_extra_setting_never_costs_a_message),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
