/* Repeats the text of the last message, so that an installation can be tried without a model. */
#include "core/utf8.h"
#include "provider/encode.h"
#include "provider/options.h"

#define DELTAS 4
#define TOKEN_BYTES 4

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

/* Streams as much of `text` as there is room for. Returns false if that is not all. */
static bool stream_within(tb_builder_t *builder, tb_str_t text, size_t *room) {
    const tb_str_t start = tb_utf8_cut(text, *room);
    stream(builder, start);
    *room -= start.len;
    return start.len == text.len;
}

static void answer(tb_translation_t *tr, const tb_assignment_t *assignment) {
    static const tb_option_rules_t rules = {
        .model = {.refuses_sampling = true, .refuses_forced_call = true, .refuses_schema = true}};
    const tb_options_t options = tb_options_fit(tr, assignment, &rules);
    if (options.wants_any_object)
        tb_encode_refuse(tr, "this model cannot answer in JSON; use another model");
    const tb_message_t *last = &assignment->messages[assignment->message_count - 1];
    uint32_t limit = tr->target->budget_limit;
    if (options.max_tokens > 0 && (limit == 0 || options.max_tokens < limit))
        limit = options.max_tokens;
    size_t room = limit > 0 ? (size_t)limit * TOKEN_BYTES : SIZE_MAX;
    const size_t whole_room = room;
    bool fits = true;
    tb_str_t separator = TB_STR("");
    for (size_t i = 0; i < last->block_count && fits; i++) {
        if (last->blocks[i].type != TB_TEXT)
            continue;
        fits = stream_within(tr->builder, separator, &room) &&
               stream_within(tr->builder, last->blocks[i].data, &room);
        separator = TB_STR("\n");
    }
    /* Without counts, a budget would be charged the whole token limit. */
    if (tr->target->budget_limit > 0)
        *tb_builder_usage(tr->builder) =
            (tb_usage_t){.input_tokens = (tb_message_size(last) + TOKEN_BYTES - 1) / TOKEN_BYTES,
                         .output_tokens = (whole_room - room + TOKEN_BYTES - 1) / TOKEN_BYTES};
    tb_builder_settle(tr->builder, !fits);
    tb_builder_finish(tr->builder, TB_STR(""));
}

const tb_provider_t tb_provider_echo = {.name = "echo", .answer = answer};
