#include "conversation/cancelled_calls.h"

#include "conversation/note.h"
#include "core/map.h"

void tb_cancelled_calls_plan(const tb_entries_t *entries, size_t answer, tb_records_t *results) {
    tb_map_t answered = {0};
    for (size_t i = answer + 1; i < entries->count; i++) {
        const tb_message_t *msg = tb_entry_message(&entries->items[i]);
        /* The calls are those of an earlier task. */
        if (msg->role == TB_USER && !entries->items[i].is_note) {
            tb_map_clear(&answered);
            return;
        }
        if (msg->role == TB_TOOL && !tb_map_get(&answered, msg->call_id.ptr))
            tb_map_add(&answered, (char *)msg->call_id.ptr);
    }
    const tb_message_t *msg = tb_entry_message(&entries->items[answer]);
    for (size_t i = 0; i < msg->call_count; i++) {
        if (tb_map_get(&answered, msg->calls[i].id.ptr))
            continue;
        tb_record_t *result = tb_record_new(TB_RECORD_MESSAGE, 0);
        result->message.msg = tb_note_message(
            result->pool, TB_NOTE_CANCELLED, &(tb_message_t){TB_TOOL, .call_id = msg->calls[i].id});
        tb_records_add(results, result);
    }
    tb_map_clear(&answered);
}

void tb_cancelled_calls_collect(tb_records_t *closed, const tb_entries_t *entries, uint64_t turn) {
    size_t first = entries->count;
    while (first > 0 && entries->items[first - 1].record->turn == turn)
        first--;
    if (first < entries->count)
        tb_records_free(closed);
    for (size_t i = first; i < entries->count; i++)
        tb_records_add(closed, tb_record_hold(entries->items[i].record));
}

static bool has_id(const tb_records_t *closed, tb_str_t id) {
    for (size_t i = 0; i < closed->count; i++)
        if (tb_str_eq(closed->items[i]->message.msg.call_id, id))
            return true;
    return false;
}

void tb_cancelled_calls_note_answer(tb_records_t *closed, const tb_message_t *answer) {
    for (size_t i = 0; i < answer->call_count; i++)
        if (has_id(closed, answer->calls[i].id))
            tb_records_free(closed);
}

bool tb_cancelled_calls_are_answered_by(const tb_records_t *closed, const tb_records_t *messages) {
    bool answers_one = false;
    for (size_t i = 0; i < messages->count; i++) {
        const tb_message_t *msg = &messages->items[i]->message.msg;
        if (msg->role != TB_TOOL)
            return false;
        answers_one = answers_one || has_id(closed, msg->call_id);
    }
    return answers_one;
}
