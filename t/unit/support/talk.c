#include "talk.h"

#include "core/utf8.h"
#include "json/json.h"

#include <string.h>

#define ITEMS_MAX 64

int tb_talk_setup(void **state) {
    tb_pool_t *pool = tb_pool_new();
    tb_talk_t *talk = TB_NEW(pool, tb_talk_t, 1);
    talk->pool = pool;
    talk->target = (tb_target_t){.model = TB_STR("m"), .max_tokens = 8192};
    talk->assignment.messages = TB_NEW(pool, tb_message_t, ITEMS_MAX);
    talk->assignment.tools = TB_NEW(pool, tb_tool_t, ITEMS_MAX);
    *state = talk;
    return tb_url_parse(pool, "http://127.0.0.1", &talk->target.base_url, &(tb_err_t){0}) ? 0 : -1;
}

static void forget_completion(tb_talk_t *talk) {
    tb_completion_free(talk->completion);
    tb_buf_free(&talk->post.body);
    tb_buf_free(&talk->events);
}

int tb_talk_teardown(void **state) {
    tb_talk_t *talk = *state;
    forget_completion(talk);
    tb_pool_free(talk->pool);
    return 0;
}

tb_talk_t *tb_talk_with(void **state, const tb_provider_t *provider) {
    tb_talk_t *talk = *state;
    talk->target.provider = provider;
    tb_talk_say(talk, TB_USER, "hi");
    return talk;
}

static tb_str_t replace(tb_talk_t *talk, tb_str_t text, char from, char to) {
    const tb_str_t copy = tb_pool_copy(talk->pool, text);
    for (size_t i = 0; i < copy.len; i++)
        if (copy.ptr[i] == from)
            ((char *)copy.ptr)[i] = to;
    return copy;
}

tb_str_t tb_talk_json(tb_talk_t *talk, const char *text) {
    return replace(talk, tb_str(text), '\'', '"');
}

tb_message_t *tb_talk_say(tb_talk_t *talk, tb_role_t role, const char *text) {
    tb_message_t *msg = &talk->assignment.messages[talk->assignment.message_count++];
    *msg = (tb_message_t){
        .role = role,
        .blocks = TB_NEW(talk->pool, tb_block_t, ITEMS_MAX),
        .calls = TB_NEW(talk->pool, tb_tool_call_t, ITEMS_MAX),
    };
    if (text)
        msg->blocks[msg->block_count++].data = tb_str(text);
    return msg;
}

tb_message_t *tb_talk_result(tb_talk_t *talk, const char *id, const char *text) {
    tb_message_t *msg = tb_talk_say(talk, TB_TOOL, text);
    msg->call_id = tb_str(id);
    return msg;
}

void tb_talk_add_call(tb_talk_t *talk, tb_message_t *msg, const char *id, const char *name) {
    msg->calls[msg->call_count++] =
        (tb_tool_call_t){tb_str(id), tb_str(name), .input = tb_talk_json(talk, "{}")};
}

void tb_talk_add_image(tb_talk_t *talk, tb_message_t *msg, uint16_t side, size_t size) {
    static const char start[] = "\x89PNG\r\n\x1a\n\0\0\0\rIHDR";
    unsigned char *bytes = tb_pool_alloc(talk->pool, size);
    memcpy(bytes, start, sizeof start);
    bytes[18] = bytes[22] = side >> 8;
    bytes[19] = bytes[23] = side & 0xff;
    msg->blocks[msg->block_count++] = (tb_block_t){TB_IMAGE, .data = {(const char *)bytes, size}};
}

void tb_talk_add_tool(tb_talk_t *talk, const char *name, const char *schema) {
    talk->assignment.tools[talk->assignment.tool_count++] =
        (tb_tool_t){.name = tb_str(name), .parameters = tb_talk_json(talk, schema)};
}

tb_message_t *tb_talk_keep_answer(tb_talk_t *talk) {
    tb_message_t *msg = &talk->assignment.messages[talk->assignment.message_count++];
    *msg = tb_message_copy(talk->pool, &tb_talk_answer(talk)->msg);
    return msg;
}

static void record(void *ctx, const tb_event_t *event) {
    tb_talk_t *talk = ctx;
    if (event->type == TB_EVENT_CALL_START)
        tb_buf_printf(&talk->events, "<%.*s %.*s>", TB_FMT(event->call.id),
                      TB_FMT(event->call.name));
    else
        tb_buf_add(&talk->events, event->text);
}

tb_str_t tb_talk_request(tb_talk_t *talk) {
    forget_completion(talk);
    talk->completion = tb_completion_new(talk->pool, &talk->target, record, talk);
    if (!tb_completion_begin(talk->completion, &talk->assignment, &talk->post))
        return TB_STR("");
    const tb_json_rules_t rules = {TB_JSON_DOCUMENT_DEPTH_MAX, SIZE_MAX,
                                   .refuses_repeated_keys = true};
    const tb_str_t body = tb_buf_str(&talk->post.body);
    assert_true(tb_utf8_valid(body));
    assert_non_null(tb_json_read_with(talk->pool, body, &rules, &(tb_err_t){0}));
    return replace(talk, tb_buf_str(&talk->post.body), '"', '\'');
}

void tb_talk_feed(tb_talk_t *talk, const char *lines) {
    assert_true(tb_completion_head(talk->completion, 200, "text/event-stream"));
    for (const char *line = tb_talk_json(talk, lines).ptr; *line;) {
        const size_t len = strcspn(line, "\n");
        tb_completion_feed(talk->completion, TB_STR("data: "));
        tb_completion_feed(talk->completion, (tb_str_t){line, len});
        tb_completion_feed(talk->completion, TB_STR("\n\n"));
        line += len + (line[len] == '\n');
    }
}

static const tb_event_t *ending(tb_talk_t *talk, tb_event_type_t type) {
    tb_completion_end(talk->completion, NULL);
    const tb_event_t *event = tb_completion_ending(talk->completion);
    assert_int_equal(event->type, type);
    return event;
}

const tb_answer_t *tb_talk_answer(tb_talk_t *talk) {
    return &ending(talk, TB_EVENT_COMPLETE)->answer;
}

const tb_turn_error_t *tb_talk_error(tb_talk_t *talk) {
    return &ending(talk, TB_EVENT_ERROR)->error;
}

tb_str_t tb_talk_events(tb_talk_t *talk) {
    return replace(talk, tb_buf_str(&talk->events), '"', '\'');
}

size_t tb_talk_count(tb_str_t text, const char *part) {
    size_t count = 0;
    for (; text.len > 0; text = tb_str_skip(text, 1))
        count += tb_str_starts(text, part);
    return count;
}
