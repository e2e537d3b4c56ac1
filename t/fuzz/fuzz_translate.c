/* The body of a request that is translated. The mode picks the endpoint. */
#include "history/image.h"
#include "history/limits.h"
#include "protocol/translate.h"
#include "support.h"

static void require_object(tb_pool_t *pool, tb_str_t text) {
    tb_str_t checked;
    tb_err_t err;
    REQUIRE(tb_json_object_text(pool, text, &checked, &err) && text.ptr[0] == '{');
}

static void require_content(const tb_message_t *msg) {
    REQUIRE(msg->block_count > 0 || msg->call_count > 0);
    for (size_t i = 0; i < msg->block_count; i++) {
        const tb_block_t *block = &msg->blocks[i];
        tb_image_t image;
        if (block->type == TB_TEXT)
            REQUIRE(tb_utf8_valid(block->data) && !tb_utf8_blank(block->data));
        else if (block->type == TB_IMAGE)
            REQUIRE(msg->role != TB_ASSISTANT && tb_image_inspect(block->data, &image));
        else
            REQUIRE(msg->role != TB_ASSISTANT && block->type == TB_PDF);
    }
}

static void require_messages(tb_pool_t *pool, const tb_message_t *messages, size_t count) {
    REQUIRE(count > 0 && messages[0].role == TB_USER && messages[count - 1].role != TB_ASSISTANT);
    tb_str_t *ids = TB_NEW(pool, tb_str_t, count);
    size_t id_count = 0;
    for (size_t at = 0; at < count; at += 1 + messages[at].call_count) {
        const tb_message_t *msg = &messages[at];
        REQUIRE(msg->role == TB_ASSISTANT || (msg->role == TB_USER && msg->call_count == 0));
        REQUIRE(at + msg->call_count < count);
        require_content(msg);
        for (size_t i = 0; i < msg->call_count; i++) {
            const tb_tool_call_t *call = &msg->calls[i];
            const tb_message_t *result = &messages[at + 1 + i];
            REQUIRE(call->id.len > 0 && call->name.len > 0);
            REQUIRE(result->role == TB_TOOL && tb_str_eq(result->call_id, call->id));
            require_object(pool, call->input);
            require_content(result);
            for (size_t j = 0; j < id_count; j++)
                REQUIRE(!tb_str_eq(ids[j], call->id));
            ids[id_count++] = call->id;
        }
    }
}

static void require_tools(tb_pool_t *pool, const tb_translated_request_t *translated) {
    const tb_assignment_t *assignment = &translated->assignment;
    bool has_chosen = assignment->options.tool_choice != TB_CHOICE_TOOL;
    REQUIRE(assignment->tool_count <= TB_TOOLS_MAX);
    for (size_t i = 0; i < assignment->tool_count; i++) {
        const tb_tool_t *tool = &assignment->tools[i];
        REQUIRE(tb_utf8_valid(tool->name) && tb_utf8_valid(tool->description));
        require_object(pool, tool->parameters);
        const tb_agent_tool_t found = tb_translated_tool(translated, tool->name);
        REQUIRE(found.name.len > 0 && found.name.ptr == translated->agent_tools[i].name.ptr);
        has_chosen |= tb_str_eq(tool->name, assignment->options.tool_name);
    }
    REQUIRE(has_chosen);
}

void fuzz(tb_pool_t *pool, unsigned mode, tb_str_t input) {
    tb_answer_state_t state = {.answer = 1, .state = TB_STR("{}")};
    const tb_relay_request_t relay = {mode % TB_ENDPOINT_UNKNOWN, .body = input, .states = &state,
                                      .state_count = 1};
    tb_translated_request_t translated;
    tb_api_error_t error;
    if (!tb_translate_request(pool, &relay, &translated, &error)) {
        REQUIRE(error.status == 400);
        REQUIRE(error.cause.text[0] && tb_utf8_valid(tb_str(error.cause.text)));
        return;
    }
    const tb_assignment_t *assignment = &translated.assignment;
    REQUIRE(translated.notes.len == 0 || is_json(translated.notes));
    REQUIRE(translated.notes.len < 2 * TB_KIB && tb_utf8_valid(assignment->system));
    require_messages(pool, assignment->messages, assignment->message_count);
    require_tools(pool, &translated);
}
