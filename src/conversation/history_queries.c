/* What a history holds. */
#include "conversation/cancelled_calls.h"
#include "conversation/history_state.h"

#define RECORD_OVERHEAD 512 /* The memory of a record and its pool. */

bool tb_history_is_empty(const tb_history_t *history) {
    for (size_t i = 0; i < history->entries.count; i++)
        if (!history->entries.items[i].is_note)
            return false;
    return true;
}

uint64_t tb_history_last_turn(const tb_history_t *history) {
    return history->last_turn;
}

uint64_t tb_history_last_routed_turn(const tb_history_t *history) {
    return history->router.answered_turn;
}

const tb_record_t *tb_history_latest_start(const tb_history_t *history) {
    return history->latest_start;
}

tb_str_t tb_history_model(const tb_history_t *history) {
    return history->model_start ? history->model_start->start.model : TB_STR("");
}

tb_prompt_records_t tb_history_agents_prompt(const tb_history_t *history) {
    return history->prompt;
}

const tb_outcome_t *tb_history_outcome(const tb_history_t *history, tb_str_t request_id) {
    return tb_outcomes_find(history->outcomes, request_id);
}

bool tb_history_has_messages(const tb_history_t *history, const tb_record_t *start,
                             const tb_records_t *messages) {
    const tb_str_t id = start->start.request_id;
    /* The router's answer leaves the submission open for an agent. But the router's turn did not
     * fail, so the same messages for the router again are new ones. */
    if (id.len == 0 && tb_turn_routes(start) && history->router.answered_turn == history->last_turn)
        return false;
    const tb_outcome_t *outcome = tb_outcomes_find(history->outcomes, id);
    const uint64_t turn = outcome                               ? outcome->messages_turn
                          : id.len || !history->submission.turn ? 0
                                                                : history->submission.messages_turn;
    size_t found = 0;
    for (size_t i = outcome ? 0 : history->answered; turn != 0 && i < history->entries.count; i++) {
        const tb_entry_t *entry = &history->entries.items[i];
        if (entry->record->turn != turn)
            continue;
        if (found < messages->count &&
            tb_message_eq(tb_entry_message(entry), &messages->items[found]->message.msg))
            found++;
        else if (tb_entry_message(entry)->role != TB_TOOL)
            return false;
    }
    return found == messages->count;
}

void tb_history_open_calls(const tb_history_t *history, tb_map_t *ids) {
    for (size_t i = 0; i < history->entries.count; i++) {
        const tb_message_t *msg = tb_entry_message(&history->entries.items[i]);
        if (msg->role == TB_TOOL)
            tb_map_remove(ids, msg->call_id.ptr);
        for (size_t j = 0; j < msg->call_count; j++)
            tb_map_add(ids, (char *)msg->calls[j].id.ptr);
    }
}

bool tb_history_continues_cancelled_task(const tb_history_t *history,
                                         const tb_records_t *messages) {
    return tb_cancelled_calls_are_answered_by(&history->cancelled_calls, messages);
}

void tb_history_plan_cancel(const tb_history_t *history, tb_records_t *results) {
    if (history->answered > 0)
        tb_cancelled_calls_plan(&history->entries, history->answered - 1, results);
}

static size_t bytes_from(const tb_history_t *history, size_t first_entry) {
    size_t bytes = 0;
    for (size_t i = first_entry; i < history->entries.count; i++)
        bytes += history->entries.items[i].json_size + RECORD_OVERHEAD;
    return bytes;
}

size_t tb_history_unanswered_bytes(const tb_history_t *history) {
    return bytes_from(history, history->answered);
}

size_t tb_history_bytes(const tb_history_t *history) {
    const tb_prompt_records_t others[] = {
        history->answered_prompt, history->submission.prompt_before, history->router.prompt};
    size_t bytes = bytes_from(history, 0) + tb_outcomes_bytes(history->outcomes) +
                   tb_refusals_bytes(history->refusals) + tb_estimate_prompt_size(history->prompt);
    for (size_t i = 0; i < TB_COUNT(others); i++)
        if (!tb_prompt_is_same(others[i], history->prompt))
            bytes += tb_estimate_prompt_size(others[i]);
    return bytes;
}
