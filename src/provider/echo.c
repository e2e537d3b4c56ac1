/* Repeats the text of the last message, so that an installation can be tried without a model. */
#include "core/utf8.h"
#include "provider/provider.h"

#define DELTAS 4

static void stream(tb_builder_t *builder, tb_str_t text) {
    const size_t longest_character = 4;
    const size_t step = text.len / DELTAS + longest_character;
    while (text.len > 0) {
        tb_str_t piece = tb_utf8_cut(text, step);
        if (piece.len == 0)
            piece = text;
        tb_builder_text(builder, piece);
        text = tb_str_skip(text, piece.len);
    }
}

static void answer(tb_builder_t *builder, const tb_assignment_t *assignment) {
    const tb_message_t *last = &assignment->messages[assignment->message_count - 1];
    tb_str_t separator = TB_STR("");
    for (size_t i = 0; i < last->block_count; i++) {
        if (last->blocks[i].type != TB_TEXT)
            continue;
        tb_builder_text(builder, separator);
        stream(builder, last->blocks[i].data);
        separator = TB_STR("\n");
    }
    tb_builder_settle(builder, false);
    tb_builder_finish(builder, TB_STR(""));
}

const tb_provider_t tb_provider_echo = {.name = "echo", .answer = answer};
