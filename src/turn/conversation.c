#include "turn/conversation.h"

#include "turn/limits.h"

#include <stdlib.h>
#include <string.h>

static void replace(const tb_record_t **place, const tb_record_t *record) {
    tb_record_hold(record);
    tb_record_free(*place);
    *place = record;
}

static void copy_setup(tb_setup_t *to, const tb_setup_t *from) {
    replace(&to->system, from->system);
    replace(&to->tools, from->tools);
}

/* ---- request_id ---- */

static tb_outcome_t *find_outcome(const tb_conversation_t *conversation, tb_str_t id) {
    for (size_t i = conversation->outcome_count; id.len > 0 && i-- > 0;)
        if (tb_str_eq(conversation->outcomes[i].start->start.request_id, id))
            return &conversation->outcomes[i];
    return NULL;
}

static void forget_outcome(tb_conversation_t *conversation, tb_outcome_t *outcome) {
    tb_record_free(outcome->start);
    tb_record_free(outcome->answer);
    const tb_outcome_t *end = &conversation->outcomes[--conversation->outcome_count];
    memmove(outcome, outcome + 1, (size_t)(end - outcome) * sizeof *outcome);
}

static void note_request(tb_conversation_t *conversation, const tb_record_t *start) {
    if (start->start.request_id.len == 0)
        return;
    tb_outcome_t *earlier = find_outcome(conversation, start->start.request_id);
    const bool is_retry = earlier && start->start.messages == 0;
    const tb_outcome_t outcome = {.start = tb_record_hold(start),
                                  .messages_turn = is_retry ? earlier->messages_turn : start->turn};
    if (earlier || conversation->outcome_count == TB_REQUEST_IDS_KEPT)
        forget_outcome(conversation, earlier ? earlier : conversation->outcomes);
    conversation->outcomes = tb_grow(conversation->outcomes, conversation->outcome_count,
                                     &conversation->outcome_capacity, sizeof outcome);
    conversation->outcomes[conversation->outcome_count++] = outcome;
}

/* An answer serves every request of its attempt. */
static void note_answer(tb_conversation_t *conversation, const tb_record_t *answer) {
    const uint64_t first = conversation->attempt ? conversation->attempt : answer->turn;
    for (size_t i = conversation->outcome_count;
         i-- > 0 && conversation->outcomes[i].start->turn >= first;)
        replace(&conversation->outcomes[i].answer, answer);
}

/* ---- Applying ---- */

static bool is_answer(const tb_record_t *record) {
    return record->message.stop != TB_STOP_NONE ||
           (record->turn == 0 && record->message.msg.role == TB_ASSISTANT);
}

static void add_message(tb_conversation_t *conversation, const tb_record_t *record) {
    conversation->entries = tb_grow(conversation->entries, conversation->count,
                                    &conversation->capacity, sizeof(tb_entry_t));
    conversation->entries[conversation->count++] = (tb_entry_t){.record = tb_record_hold(record)};
    if (!is_answer(record))
        return;
    if (record->turn != 0)
        note_answer(conversation, record);
    conversation->answered = conversation->count;
    conversation->attempt = 0;
    conversation->dropped_since_answer = false;
    copy_setup(&conversation->accepted, &conversation->setup);
}

static void begin_turn(tb_conversation_t *conversation, const tb_record_t *record) {
    note_request(conversation, record);
    if (record->start.model.len > 0)
        replace(&conversation->start, record);
    if (record->start.finish) {
        conversation->attempt = 0;
    } else if (record->start.messages > 0 || conversation->attempt == 0) {
        conversation->attempt = record->turn;
        copy_setup(&conversation->before, &conversation->setup);
    }
}

static const tb_record_t *refused_result(const tb_msg_t *result) {
    tb_record_t *record = tb_record_new(TB_RECORD_MESSAGE, 0);
    tb_block_t text = {TB_TEXT, .data = TB_STR("The tool ran, but its output was refused.")};
    const tb_msg_t msg = {TB_TOOL, .blocks = &text, .block_count = 1, .call_id = result->call_id,
                          .is_error = true};
    record->message.msg = tb_msg_copy(record->pool, &msg);
    return record;
}

static void drop(tb_conversation_t *conversation, uint64_t since) {
    size_t kept = conversation->answered;
    for (size_t i = kept; i < conversation->count; i++) {
        const tb_entry_t entry = conversation->entries[i];
        if (entry.record->turn < since) {
            conversation->entries[kept++] = entry;
            continue;
        }
        /* Without a word the model would run the tool again. */
        if (tb_entry_msg(&entry)->role == TB_TOOL)
            conversation->entries[kept++] =
                (tb_entry_t){.record = refused_result(tb_entry_msg(&entry))};
        tb_record_free(entry.record);
    }
    conversation->count = kept;
    copy_setup(&conversation->setup, since ? &conversation->before : &conversation->accepted);
    conversation->attempt = 0;
    conversation->dropped_since_answer = true;
}

static void take_effect(tb_conversation_t *conversation, const tb_record_t *record) {
    switch (record->type) {
    case TB_RECORD_MESSAGE:
        add_message(conversation, record);
        break;
    case TB_RECORD_TURN:
        begin_turn(conversation, record);
        break;
    case TB_RECORD_SYSTEM:
        replace(&conversation->setup.system, record);
        break;
    case TB_RECORD_TOOLS:
        replace(&conversation->setup.tools, record);
        break;
    case TB_RECORD_DROPPED:
        drop(conversation, record->dropped_since);
        break;
    case TB_RECORD_FAILED:
    case TB_RECORD_CANCELLED:
    case TB_RECORD_OTHER:
        break;
    }
}

static void commit_staged(tb_conversation_t *conversation) {
    tb_records_t *staged = &conversation->staged;
    for (size_t i = 0; i < staged->count; i++)
        take_effect(conversation, staged->items[i]);
    if (!staged->items[0]->start.finish && conversation->count > 0)
        conversation->entries[conversation->count - 1].was_sent = true;
    tb_records_free(staged);
}

static bool ends_turn(const tb_record_t *record) {
    return record->type == TB_RECORD_FAILED || record->type == TB_RECORD_CANCELLED ||
           (record->type == TB_RECORD_MESSAGE && is_answer(record));
}

void tb_conversation_apply(tb_conversation_t *conversation, const tb_record_t *record) {
    tb_records_t *staged = &conversation->staged;
    if (record->type == TB_RECORD_OTHER)
        return;
    if (record->turn > conversation->last_turn)
        conversation->last_turn = record->turn;
    /* A turn that was cut short was never acknowledged, unless it has an ending: then its missing
     * messages were lost afterwards, and the others count. */
    if (staged->count > 0 && record->turn != staged->items[0]->turn)
        tb_records_free(staged);
    else if (staged->count > 0 && ends_turn(record))
        commit_staged(conversation);

    if (staged->count == 0 && record->type != TB_RECORD_TURN) {
        take_effect(conversation, record);
        return;
    }
    if (staged->count == 0)
        conversation->owed = record->start.messages;
    else if (record->type == TB_RECORD_MESSAGE)
        conversation->owed--;
    tb_records_add(staged, tb_record_hold(record));
    if (conversation->owed == 0)
        commit_staged(conversation);
}

void tb_conversation_free(tb_conversation_t *conversation) {
    for (size_t i = 0; i < conversation->count; i++)
        tb_record_free(conversation->entries[i].record);
    while (conversation->outcome_count > 0)
        forget_outcome(conversation, &conversation->outcomes[conversation->outcome_count - 1]);
    const tb_setup_t none = {0};
    copy_setup(&conversation->setup, &none);
    copy_setup(&conversation->before, &none);
    copy_setup(&conversation->accepted, &none);
    tb_record_free(conversation->start);
    tb_records_free(&conversation->staged);
    free(conversation->entries);
    free(conversation->outcomes);
    *conversation = (tb_conversation_t){0};
}

/* ---- Questions ---- */

const tb_outcome_t *tb_conversation_outcome(const tb_conversation_t *conversation, tb_str_t id) {
    return find_outcome(conversation, id);
}

bool tb_conversation_has(const tb_conversation_t *conversation, tb_str_t id,
                         const tb_records_t *messages) {
    const tb_outcome_t *outcome = find_outcome(conversation, id);
    const uint64_t turn = outcome ? outcome->messages_turn : id.len ? 0 : conversation->attempt;
    size_t found = 0;
    for (size_t i = conversation->answered; turn != 0 && i < conversation->count; i++) {
        const tb_entry_t *entry = &conversation->entries[i];
        if (entry->record->turn != turn)
            continue;
        if (found == messages->count ||
            !tb_msg_eq(tb_entry_msg(entry), &messages->items[found++]->message.msg))
            return false;
    }
    return found == messages->count;
}

static bool is_open_call(const tb_conversation_t *conversation, tb_str_t id) {
    for (size_t i = conversation->count; i-- > 0;) {
        const tb_msg_t *msg = tb_entry_msg(&conversation->entries[i]);
        if (msg->role == TB_TOOL && tb_str_eq(msg->call_id, id))
            return false;
        for (size_t j = 0; j < msg->call_count; j++)
            if (tb_str_eq(msg->calls[j].id, id))
                return true;
    }
    return false;
}

bool tb_conversation_awaits(const tb_conversation_t *conversation, const tb_records_t *messages) {
    for (size_t i = 0; i < messages->count; i++) {
        const tb_msg_t *msg = &messages->items[i]->message.msg;
        if (msg->role == TB_TOOL && is_open_call(conversation, msg->call_id))
            return true;
    }
    return false;
}

/* If dropping one attempt did not help, the fault lies in what an earlier one left behind. */
uint64_t tb_conversation_suspects(const tb_conversation_t *conversation) {
    return conversation->dropped_since_answer ? 0 : conversation->attempt;
}
