/* A provider's response. The mode picks the provider, and then the status: 0 to 2 are streams. From
 * mode 24 on, it picks the endpoint of a relayed turn, and then the kind of response. From
 * mode 64 on, it picks the status for a turn of our own in the Responses protocol. */
#include "provider/completion.h"
#include "provider/relay_request.h"
#include "provider/relay_response.h"
#include "support.h"

static const tb_provider_t *const providers[] = {&tb_provider_anthropic, &tb_provider_openai,
                                                 &tb_provider_gemini};
static const int statuses[] = {200, 400, 429, 401, 404, 500, 302, 201};
#define FIRST_RELAYED_MODE (TB_COUNT(providers) * TB_COUNT(statuses))
#define FIRST_RESPONSES_MODE 64
#define KEY "sk-0123456789abcdef"

static const tb_str_t secret_key = {KEY, sizeof KEY - 1};
static unsigned picked;
static bool speaks_responses;

static void on_event(void *seen, const tb_event_t *event) {
    if (event->type == TB_EVENT_TEXT || event->type == TB_EVENT_REASONING ||
        event->type == TB_EVENT_CALL_INPUT) {
        REQUIRE(tb_utf8_valid(event->text));
        note(seen, (int)event->type, event->text);
    } else if (event->type == TB_EVENT_CALL_START) {
        REQUIRE(tb_utf8_valid(event->call.id) && tb_utf8_valid(event->call.name));
        note(seen, (int)event->type, event->call.name);
    }
}

static void note_answer(tb_buf_t *seen, const tb_answer_t *answer) {
    const tb_message_t *msg = &answer->msg;
    REQUIRE(answer->stop != TB_STOP_NONE && (answer->stop != TB_TOOL_USE || msg->call_count > 0));
    REQUIRE(msg->provider_state.len == 0 || is_json(msg->provider_state));
    note(seen, (int)answer->stop, TB_BYTES_OF(answer->usage));
    for (size_t i = 0; i < msg->block_count; i++) {
        REQUIRE(tb_utf8_valid(msg->blocks[i].data));
        note(seen, 0, msg->blocks[i].data);
    }
    for (size_t i = 0; i < msg->call_count; i++) {
        REQUIRE(is_json(msg->calls[i].input) && tb_str_starts(msg->calls[i].input, "{"));
        note(seen, 1, msg->calls[i].input);
    }
}

/* Asks, and then goes on from `answer` unless that is NULL. */
static tb_completion_t *begin(tb_pool_t *pool, const tb_target_t *target,
                              const tb_message_t *answer, tb_buf_t *seen) {
    tb_block_t text = {TB_TEXT, .data = TB_STR("Hello")};
    const tb_message_t question = {TB_USER, .blocks = &text, .block_count = 1};
    tb_message_t messages[] = {question, answer ? *answer : question, question};
    tb_completion_t *completion = tb_completion_new(pool, target, on_event, seen);
    tb_post_t post;
    tb_tool_t tool = {TB_STR("bash"), .parameters = TB_STR("{}")};
    const tb_assignment_t assignment = {.tools = &tool,
                                        .tool_count = 1,
                                        .messages = messages,
                                        .message_count = answer ? 3 : 1,
                                        .options.shows_reasoning = true};
    REQUIRE(tb_completion_begin(completion, &assignment, &post));
    REQUIRE(!answer || is_json(tb_buf_str(&post.body)));
    tb_buf_free(&post.body);
    return completion;
}

static void read_response(tb_str_t input, cutter_t *cut, tb_buf_t *seen) {
    tb_pool_t *pool = tb_pool_new();
    const tb_target_t target = {providers[picked % TB_COUNT(providers)],
                                {.origin = TB_STR("http://localhost"), .host = TB_STR("localhost")},
                                TB_STR("model"),
                                .protocols = speaks_responses ? 1U << TB_PROTOCOL_RESPONSES : 0,
                                .max_tokens = 100};
    tb_completion_t *completion = begin(pool, &target, NULL, seen);
    tb_completion_head(completion, statuses[picked / TB_COUNT(providers) % TB_COUNT(statuses)],
                       "text/event-stream");
    while (input.len > 0)
        tb_completion_feed(completion, cut(&input));
    tb_completion_end(completion, NULL);
    const tb_event_t *ending = tb_completion_ending(completion);
    REQUIRE(ending && tb_event_is_last(ending));
    if (ending->type == TB_EVENT_ERROR) {
        REQUIRE(ending->error.message.len > 0 && ending->error.kind < TB_ERROR_KINDS);
        note(seen, ending->error.code, ending->error.message);
    } else {
        note_answer(seen, &ending->answer);
        if (cut == take_all)
            tb_completion_free(begin(pool, &target, &ending->answer.msg, seen));
    }
    tb_completion_free(completion);
    tb_pool_free(pool);
}

/* ---- Relayed turns ---- */

static const tb_target_t relay_target = {
    &tb_provider_openai, {.origin = {"http://localhost", 16}, .host = {"localhost", 9}},
    {"model", 5},        .protocols = UINT32_MAX,
    .max_tokens = 100,   .is_limited = true,
};

typedef struct {
    bool has_head, is_holding;
    tb_buf_t bytes, text;
    uint32_t call_count;
} received_t;

static void receive_data(received_t *received, const tb_relay_data_t *data) {
    REQUIRE(!received->is_holding || data->at_once.len + data->after_calls.len == 0);
    received->is_holding = received->is_holding || data->after_ending.len > 0;
    tb_buf_add(&received->bytes, data->at_once);
    tb_buf_add(&received->bytes, data->after_calls);
    tb_buf_add(&received->bytes, data->after_ending);
    REQUIRE(tb_utf8_valid(data->text));
    tb_buf_add(&received->text, data->text);
    for (const tb_call_part_t *part = data->calls; part && part < data->calls + data->call_count;
         part++) {
        REQUIRE(part->index <= received->call_count && tb_utf8_valid(part->input));
        received->call_count += part->index == received->call_count;
    }
}

static void receive(tb_relay_response_t *response, received_t *received) {
    for (tb_event_t event; tb_relay_response_next(response, &event);) {
        REQUIRE(received->has_head == (event.type == TB_EVENT_RELAY_DATA));
        if (received->has_head)
            receive_data(received, &event.data);
        received->has_head = true;
    }
}

static void note_relayed_ending(tb_buf_t *seen, const tb_event_t *ending, received_t *received) {
    const tb_relay_end_t *end = &ending->relay_end;
    REQUIRE(tb_event_is_last(ending) && (end->output.len == 0 || is_json(end->output)));
    REQUIRE(ending->type == TB_EVENT_ERROR || (received->has_head && !end->was_reported));
    REQUIRE(!end->was_reported || received->is_holding || received->bytes.len == 0);
    note(seen, (int)ending->type, tb_buf_str(&received->bytes));
    note(seen, (int)received->call_count, tb_buf_str(&received->text));
    note(seen, end->was_reported, end->output);
    note(seen, 0, end->note);
}

static void relay_response(tb_str_t input, cutter_t *cut, tb_buf_t *seen) {
    static const struct {
        int status;
        const char *type;
    } kinds[] = {{200, "text/event-stream"}, {200, "application/json"}, {400, "application/json"}};
    const unsigned kind = picked / TB_ENDPOINT_UNKNOWN % TB_COUNT(kinds);
    const tb_endpoint_t endpoint = picked % TB_ENDPOINT_UNKNOWN;
    tb_pool_t *pool = tb_pool_new();
    tb_relay_response_t *response =
        tb_relay_response_new(pool, &relay_target, (tb_secrets_t){&secret_key, 1}, endpoint,
                              endpoint == TB_ENDPOINT_CHAT);
    tb_relay_response_header(response, TB_STR("Content-Type"), tb_str(kinds[kind].type));
    tb_relay_response_head(response, kinds[kind].status);
    received_t received = {0};
    while (input.len > 0) {
        tb_relay_response_feed(response, cut(&input));
        if (input.len % 3 != 1) /* Else the Job is busy, and the next piece joins this one. */
            receive(response, &received);
    }
    tb_relay_response_end(response, NULL);
    receive(response, &received);
    note_relayed_ending(seen, tb_relay_response_ending(response), &received);
    REQUIRE(kinds[kind].status == 200 || !tb_str_has(tb_buf_str(&received.bytes), KEY));
    tb_buf_free(&received.bytes);
    tb_buf_free(&received.text);
    tb_relay_response_free(response);
    tb_pool_free(pool);
}

static void relay_request(tb_pool_t *pool, tb_str_t body) {
    const tb_relay_request_t relay = {picked % TB_ENDPOINT_UNKNOWN, .body = body};
    const tb_assignment_t assignment = {
        .relay = &relay, .extra = TB_STR("{\"top_p\":1,\"generationConfig\":{\"seed\":1}}")};
    tb_relay_post_t made;
    if (!tb_relay_request_make(pool, &relay_target, &assignment, (tb_relay_options_t){0}, &made,
                               &(tb_turn_error_t){0}))
        return;
    REQUIRE(tb_json_is_valid(tb_buf_str(&made.post.body)) && is_json(made.changes));
    tb_buf_free(&made.post.body);
}

void fuzz(tb_pool_t *pool, unsigned mode, tb_str_t input) {
    speaks_responses = mode >= FIRST_RESPONSES_MODE;
    if (speaks_responses) /* The mode of `openai` with that status. */
        mode = mode % TB_COUNT(statuses) * TB_COUNT(providers) + 1;
    if (mode < FIRST_RELAYED_MODE) {
        picked = mode;
        require_same_in_pieces(read_response, input);
        return;
    }
    picked = mode - FIRST_RELAYED_MODE;
    require_same_in_pieces(relay_response, input);
    relay_request(pool, input);
}
