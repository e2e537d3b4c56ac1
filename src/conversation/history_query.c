/* What can be asked of a conversation. Nothing here changes it. */
#include "conversation/history.h"

#define RECORD_OVERHEAD 512 /* A record and its pool. */

tb_prompt_records_t tb_history_prompt(const tb_history_t *conversation) {
    if (!tb_turn_routes(conversation->latest))
        return conversation->setup;
    const tb_prompt_records_t *brought = &conversation->routing;
    return (tb_prompt_records_t){brought->system ? brought->system : conversation->setup.system,
                                 brought->tools};
}

size_t tb_history_first_user_message(const tb_history_t *conversation, size_t at) {
    for (size_t i = at + 1; at > 0 && i-- > 0;)
        if (tb_entry_message(&conversation->entries[i])->role == TB_USER)
            return i;
    return at;
}

bool tb_history_has(const tb_history_t *conversation, const tb_record_t *start,
                    const tb_records_t *messages) {
    const tb_str_t id = start->start.request_id;
    /* The router's answer leaves the attempt open for an agent, but it was no failure. */
    if (id.len == 0 && tb_turn_routes(start) &&
        conversation->routed_turn == conversation->last_turn)
        return false;
    const tb_outcome_t *outcome = tb_outcomes_find(&conversation->outcomes, id);
    const uint64_t turn = outcome ? outcome->messages_turn : id.len ? 0 : conversation->attempt;
    size_t found = 0;
    for (size_t i = outcome ? 0 : conversation->answered; turn != 0 && i < conversation->count;
         i++) {
        const tb_entry_t *entry = &conversation->entries[i];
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

void tb_history_open_calls(const tb_history_t *conversation, tb_map_t *ids) {
    for (size_t i = 0; i < conversation->count; i++) {
        const tb_message_t *msg = tb_entry_message(&conversation->entries[i]);
        if (msg->role == TB_TOOL)
            tb_map_remove(ids, msg->call_id.ptr);
        for (size_t j = 0; j < msg->call_count; j++)
            tb_map_add(ids, (char *)msg->calls[j].id.ptr);
    }
}

/* If dropping one attempt did not help, the fault lies in what an earlier one left behind. */
uint64_t tb_history_suspects(const tb_history_t *conversation) {
    return conversation->drops ? 0 : conversation->attempt;
}

/* ---- Memory ---- */

static size_t size_from(const tb_history_t *conversation, size_t first) {
    size_t size = 0;
    for (size_t i = first; i < conversation->count; i++)
        size += conversation->entries[i].json_size + RECORD_OVERHEAD;
    return size;
}

size_t tb_history_unanswered_size(const tb_history_t *conversation) {
    return size_from(conversation, conversation->answered);
}

size_t tb_history_size(const tb_history_t *conversation) {
    const tb_prompt_records_t setups[] = {conversation->setup, conversation->setup_accepted,
                                          conversation->setup_before, conversation->routing};
    size_t size = size_from(conversation, 0) + conversation->outcomes.size;
    for (size_t i = 0; i < TB_COUNT(setups); i++)
        if (i == 0 || setups[i].system != setups[0].system || setups[i].tools != setups[0].tools)
            size += tb_weigh_setup(setups[i]);
    return size;
}
