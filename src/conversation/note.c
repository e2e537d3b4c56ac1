#include "conversation/note.h"

static const struct {
    const char *for_result, *for_others;
} texts[] = {
    [TB_NOTE_REFUSED] = {"The tool ran, but its output was refused.",
                         "[A message was removed here, because the provider refused its content.]"},
    [TB_NOTE_TOO_LONG] = {"The tool ran, but its output was refused. It was too long.",
                          "[A message was left out here, because it was too long.]"},
    [TB_NOTE_LEFT_OUT] = {"The tool ran, but its output was left out, because the provider "
                          "refused a request that had it.",
                          "[A message was left out here, because the provider refused a request "
                          "that had it.]"},
    [TB_NOTE_CANCELLED] =
        {"Cancelled: the task was stopped before a result came, so the call may or may not have "
         "taken effect.",
         "[The user cancelled the task here. Do not go on with it unless asked to.]"},
};

tb_message_t tb_note_message(tb_pool_t *pool, tb_note_t note, const tb_message_t *replaced) {
    const bool is_result = replaced->role == TB_TOOL;
    tb_block_t text = {TB_TEXT,
                       .data = tb_str(is_result ? texts[note].for_result : texts[note].for_others)};
    const tb_message_t msg = {is_result ? TB_TOOL : TB_USER, .blocks = &text, .block_count = 1,
                              .call_id = is_result ? replaced->call_id : TB_STR(""),
                              .is_error = is_result};
    return tb_message_copy(pool, &msg);
}

const tb_record_t *tb_note_record(tb_note_t note, const tb_record_t *replaced) {
    const bool is_result = replaced && replaced->message.msg.role == TB_TOOL;
    tb_record_t *record = tb_record_new(TB_RECORD_MESSAGE, 0);
    record->origin =
        (tb_record_origin_t){is_result ? replaced->origin.line : 0, .note = (uint8_t)note};
    record->message.msg = tb_note_message(
        record->pool, note, is_result ? &replaced->message.msg : &(tb_message_t){TB_USER});
    return record;
}

tb_entry_t tb_note_entry(const tb_record_t *record, const tb_entry_t *replaced) {
    tb_entry_t entry = tb_entry_of(record, replaced->number);
    entry.is_note = true;
    return entry;
}

bool tb_note_repeats(const tb_entry_t *before, const tb_record_t *record) {
    return before->is_note && record->message.msg.role == TB_USER &&
           tb_message_eq(tb_entry_message(before), &record->message.msg);
}
