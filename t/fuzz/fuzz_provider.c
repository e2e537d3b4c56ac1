/* A provider's response. The mode picks the provider, and then the status: 0 to 2 are streams. */
#include "provider/completion.h"
#include "support.h"

static const tb_provider_t *const providers[] = {&tb_provider_anthropic, &tb_provider_openai,
                                                 &tb_provider_gemini};
static const int statuses[] = {200, 400, 429, 401, 404, 500, 302, 201};
static unsigned picked;

static void on_event(void *seen, const tb_event_t *event) {
    if (event->type == TB_EVENT_TEXT || event->type == TB_EVENT_CALL_INPUT) {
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
    REQUIRE(tb_completion_begin(
        completion, &(tb_assignment_t){.messages = messages, .message_count = answer ? 3 : 1},
        &post));
    REQUIRE(!answer || is_json(tb_buf_str(&post.body)));
    tb_buf_free(&post.body);
    return completion;
}

static void read_response(tb_str_t input, cutter_t *cut, tb_buf_t *seen) {
    tb_pool_t *pool = tb_pool_new();
    const tb_target_t target = {providers[picked % TB_COUNT(providers)],
                                {.origin = TB_STR("http://localhost"), .host = TB_STR("localhost")},
                                TB_STR("model"),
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

void fuzz(tb_pool_t *pool, unsigned mode, tb_str_t input) {
    (void)pool;
    picked = mode;
    require_same_in_pieces(read_response, input);
}
