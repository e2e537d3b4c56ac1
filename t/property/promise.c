#include "promise.h"

#include "core/utf8.h"
#include "history/image.h"

static const char *const not_utf8 = "a string is not UTF-8, so protobuf cannot carry it";

static const char *violation_in_block(const tb_block_t *block, tb_role_t role) {
    tb_image_t image;
    if (block->type == TB_TEXT && tb_utf8_blank(block->data))
        return "a text is blank";
    if (block->type == TB_TEXT)
        return tb_utf8_valid(block->data) ? NULL : not_utf8;
    if (role == TB_ASSISTANT)
        return "the assistant has an image or a PDF";
    if (block->type == TB_PDF)
        return tb_str_starts(block->data, "%PDF-") ? NULL : "a PDF does not start with its header";
    if (!tb_image_inspect(block->data, &image) || !tb_str_is(block->media_type, image.media_type))
        return "an image is not what its label says";
    return NULL;
}

static const char *violation_in_message(const tb_message_t *msg) {
    const char *violation = msg->block_count + msg->call_count ? NULL : "a message is empty";
    for (size_t i = 0; !violation && i < msg->block_count; i++)
        violation = violation_in_block(&msg->blocks[i], msg->role);
    for (const tb_tool_call_t *call = msg->calls; !violation && call < msg->calls + msg->call_count;
         call++) {
        if (call->id.len == 0 || !tb_str_starts(call->input, "{"))
            violation = "a call lacks its id or its input";
        else if (!tb_utf8_valid(call->id) || !tb_utf8_valid(call->name))
            violation = not_utf8;
    }
    return violation;
}

const char *broken_promise(const tb_assignment_t *assignment) {
    if (assignment->system.len > 0 && tb_utf8_blank(assignment->system))
        return "the system prompt is blank";
    bool valid = tb_utf8_valid(assignment->system);
    for (size_t i = 0; i < assignment->tool_count; i++)
        valid = valid && tb_utf8_valid(assignment->tools[i].name) &&
                tb_utf8_valid(assignment->tools[i].description);
    const char *violation = valid ? NULL : not_utf8;
    for (size_t i = 0; !violation && i < assignment->message_count; i++)
        violation = violation_in_message(&assignment->messages[i]);
    return violation;
}
