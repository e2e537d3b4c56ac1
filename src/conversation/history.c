#include "conversation/history.h"

#include "conversation/window.h"

#include <stdlib.h>

/* After this many refusals in a row the fault must lie in what an earlier model took. */
#define DROPS_TO_HALVE 3

static void copy_setup(tb_prompt_records_t *to, tb_prompt_records_t from) {
    tb_record_replace(&to->system, from.system);
    tb_record_replace(&to->tools, from.tools);
}

/* ---- The window ---- */

static void set_window(tb_history_t *conversation, size_t window) {
    const size_t opener = tb_history_first_user_message(conversation, window);
    conversation->window = window;
    conversation->weight = conversation->wanted_weight = 0;
    for (size_t i = opener; i < conversation->count; i++)
        if (i == opener || i >= window)
            conversation->weight += conversation->entries[i].weight;
}

static void free_before_window(tb_history_t *conversation) {
    const size_t opener = tb_history_first_user_message(conversation, conversation->window);
    size_t kept = 0;
    for (size_t i = 0; i < conversation->count; i++) {
        if (i == opener || i >= conversation->window)
            conversation->entries[kept++] = conversation->entries[i];
        else
            tb_record_free(conversation->entries[i].record);
    }
    conversation->count = kept;
    conversation->window = conversation->window_before = 0;
    conversation->has_lost_entries = true;
}

/* ---- Applying ---- */

static bool is_answer(const tb_record_t *record) {
    return record->message.stop != TB_STOP_NONE ||
           (record->turn == 0 && record->message.msg.role == TB_ASSISTANT);
}

static tb_entry_t new_entry(const tb_record_t *record) {
    const tb_message_t *msg = &record->message.msg;
    tb_entry_t entry = {record, .json_size = tb_message_json_size(msg),
                        .weight = tb_weigh_message(msg)};
    for (size_t i = 0; i < msg->block_count; i++)
        entry.images += msg->blocks[i].type == TB_IMAGE;
    return entry;
}

static void settle(tb_history_t *conversation) {
    conversation->answered = conversation->count;
    conversation->attempt = conversation->drops = 0;
    conversation->wanted_weight = 0;
}

static void note_speaker(tb_history_t *conversation, const tb_record_t *record) {
    const tb_message_t *msg = &record->message.msg;
    if (msg->role != TB_ASSISTANT || msg->agent.len == 0)
        return;
    if (!conversation->speaker)
        conversation->speaker = tb_record_hold(record);
    conversation->several_agents |=
        !tb_str_eq(msg->agent, conversation->speaker->message.msg.agent);
}

static void note_answer(tb_history_t *conversation, const tb_record_t *record) {
    const tb_prompt_records_t brought = conversation->routing;
    /* A turn that has lost its first line was an agent's after all. */
    if (brought.system && brought.system->turn == record->turn)
        tb_record_replace(&conversation->setup.system, brought.system);
    if (brought.tools && brought.tools->turn == record->turn)
        tb_record_replace(&conversation->setup.tools, brought.tools);
    copy_setup(&conversation->setup_accepted, conversation->setup);
    if (record->message.usage.input_tokens > 0)
        conversation->scale =
            (tb_scale_t){conversation->weight + tb_weigh_setup(conversation->setup),
                         record->message.usage.input_tokens};
    if (record->turn != 0)
        tb_outcomes_answer(&conversation->outcomes, record,
                           conversation->attempt ? conversation->attempt : record->turn, false);
}

static void add_message(tb_history_t *conversation, const tb_record_t *record) {
    if (is_answer(record))
        note_answer(conversation, record);
    conversation->entries = tb_grow(conversation->entries, conversation->count,
                                    &conversation->capacity, sizeof(tb_entry_t));
    const tb_entry_t entry = new_entry(tb_record_hold(record));
    conversation->entries[conversation->count++] = entry;
    conversation->weight += entry.weight;
    note_speaker(conversation, record);
    if (!is_answer(record))
        return;
    if (conversation->window > 0)
        free_before_window(conversation);
    settle(conversation);
}

static void begin_turn(tb_history_t *conversation, const tb_record_t *record) {
    const tb_record_t *previous = conversation->latest;
    const bool is_retry = record->start.messages == 0 && conversation->attempt != 0;
    /* What was too long for one model says nothing of another; and the router, whose model may be
     * a small one, must not narrow what the agents see. */
    if (previous && !tb_str_eq(previous->start.model, record->start.model))
        conversation->wanted_weight = 0;
    if (tb_turn_routes(previous) && !(tb_turn_routes(record) && is_retry))
        set_window(conversation, conversation->window_before);
    if (tb_turn_routes(record) && conversation->refused_router &&
        tb_str_eq(conversation->refused_router->start.model, record->start.model))
        conversation->wanted_weight = conversation->router_weight;
    tb_outcomes_add(&conversation->outcomes, record);
    tb_record_replace(&conversation->latest, record);
    copy_setup(&conversation->routing, (tb_prompt_records_t){0});
    if (record->start.model.len > 0 && !tb_turn_routes(record))
        tb_record_replace(&conversation->remembered, record);
    if (!is_retry) {
        conversation->attempt = record->turn;
        conversation->attempt_at = conversation->count;
        conversation->window_before = conversation->window;
        copy_setup(&conversation->setup_before, conversation->setup);
    }
    if (record->start.finish)
        conversation->attempt = 0;
}

/* Some servers take any prompt that fits, and cut the answer where the context ends. If a little
 * more than such an answer is too long, it has shown the context's size, and no more need be cut.
 */
static void note_full_context(tb_history_t *conversation) {
    if (conversation->answered == 0 || !conversation->latest)
        return;
    const tb_record_t *answer = conversation->entries[conversation->answered - 1].record;
    const tb_usage_t usage = answer->message.usage;
    size_t added = 0;
    for (size_t i = conversation->answered; i < conversation->count; i++)
        added += conversation->entries[i].json_size;
    if (answer->message.stop != TB_MAX_TOKENS || answer->turn + 1 != conversation->latest->turn ||
        added > conversation->weight / 4)
        return;
    tb_record_replace(&conversation->full_turn, conversation->latest);
    conversation->full_tokens = usage.input_tokens + usage.output_tokens;
}

static void note_too_long(tb_history_t *conversation, int32_t code) {
    conversation->wanted_weight = conversation->weight / 2 + 1;
    if (tb_turn_routes(conversation->latest)) {
        tb_record_replace(&conversation->refused_router, conversation->latest);
        conversation->router_weight = conversation->wanted_weight;
    } else if (code != 413) { /* That one is about bytes. */
        note_full_context(conversation);
    }
}

static void note_ending(tb_history_t *conversation, const tb_record_t *record) {
    const tb_turn_error_t *fault = &record->ending.error;
    if (record->ending.is_unsent && conversation->marked_sent && conversation->count > 0)
        conversation->entries[conversation->count - 1].was_sent = false;
    if (fault->kind == TB_ERROR_TOO_LONG)
        note_too_long(conversation, fault->code);
    for (size_t i = 0; fault->kind == TB_ERROR_THINKING && i < conversation->count; i++)
        conversation->entries[i].state_refused = true;
}

/* The system prompt, tools and model stay, since an agent sends them only once. */
static void reset(tb_history_t *conversation) {
    while (conversation->count > 0)
        tb_record_free(conversation->entries[--conversation->count].record);
    tb_record_replace(&conversation->speaker, NULL);
    tb_record_replace(&conversation->full_turn, NULL);
    tb_record_replace(&conversation->refused_router, NULL);
    tb_outcomes_free(&conversation->outcomes);
    conversation->several_agents = conversation->has_lost_entries = false;
    conversation->window = conversation->window_before = conversation->weight = 0;
    settle(conversation);
}

static const tb_record_t *refused_result(const tb_message_t *result) {
    tb_record_t *record = tb_record_new(TB_RECORD_MESSAGE, 0);
    tb_block_t text = {TB_TEXT, .data = TB_STR("The tool ran, but its output was refused.")};
    const tb_message_t msg = {TB_TOOL, .blocks = &text, .block_count = 1,
                              .call_id = result->call_id, .is_error = true};
    record->message.msg = tb_message_copy(record->pool, &msg);
    return record;
}

/* Removes the unanswered messages of the turns from `since` to just before `until`. */
static void remove_turns(tb_history_t *conversation, uint64_t since, uint64_t until) {
    size_t kept = conversation->answered;
    for (size_t i = kept; i < conversation->count; i++) {
        const tb_entry_t entry = conversation->entries[i];
        if (entry.record->turn < since || entry.record->turn >= until) {
            conversation->entries[kept++] = entry;
            continue;
        }
        /* Without a word the model would run the tool again. */
        if (tb_entry_message(&entry)->role == TB_TOOL)
            conversation->entries[kept++] = new_entry(refused_result(tb_entry_message(&entry)));
        tb_record_free(entry.record);
    }
    conversation->count = kept;
}

/* The latest attempt stays, with the window as the last answer left it. */
static void drop_earlier(tb_history_t *conversation, uint64_t since, uint64_t until) {
    const size_t count = conversation->count;
    remove_turns(conversation, since, until);
    const size_t removed = count - conversation->count;
    conversation->attempt_at -=
        removed < conversation->attempt_at ? removed : conversation->attempt_at;
    conversation->window_before = 0;
    set_window(conversation, 0);
}

static void drop(tb_history_t *conversation, uint64_t since) {
    /* If the newest messages were refused even alone, the earlier ones are cleared of blame. */
    const bool was_alone =
        conversation->window != conversation->window_before && !tb_window_can_move(conversation);
    remove_turns(conversation, since, UINT64_MAX);
    tb_record_replace(&conversation->refused_router, NULL);
    /* The window may have moved only to make room for what is leaving. */
    if (since == 0 || conversation->window_before >= conversation->count)
        conversation->window_before = 0;
    set_window(conversation, conversation->window_before);
    copy_setup(&conversation->setup,
               since ? conversation->setup_before : conversation->setup_accepted);
    conversation->attempt = 0;
    conversation->drops = was_alone ? 1 : conversation->drops + 1;
    if (conversation->drops >= DROPS_TO_HALVE)
        conversation->wanted_weight =
            1 + (conversation->drops == DROPS_TO_HALVE ? conversation->weight / 2 : 0);
}

static void take_effect(tb_history_t *conversation, const tb_record_t *record) {
    const tb_record_t *latest = conversation->latest;
    const bool is_agents =
        record->turn == 0 || (latest && latest->turn == record->turn && !tb_turn_routes(latest));
    tb_prompt_records_t *setup = is_agents ? &conversation->setup : &conversation->routing;
    switch (record->type) {
    case TB_RECORD_MESSAGE:
        add_message(conversation, record);
        break;
    case TB_RECORD_TURN:
        begin_turn(conversation, record);
        break;
    case TB_RECORD_SYSTEM:
        tb_record_replace(&setup->system, record);
        break;
    case TB_RECORD_TOOLS:
        tb_record_replace(&setup->tools, record);
        break;
    case TB_RECORD_FAILED:
    case TB_RECORD_CANCELLED:
        note_ending(conversation, record);
        break;
    case TB_RECORD_DROPPED:
        if (record->dropped.until)
            drop_earlier(conversation, record->dropped.since, record->dropped.until);
        else
            drop(conversation, record->dropped.since);
        break;
    case TB_RECORD_WINDOW:
        if (record->window_keeps > 0 && record->window_keeps < conversation->count)
            set_window(conversation, conversation->count - record->window_keeps);
        break;
    case TB_RECORD_RESET:
        reset(conversation);
        break;
    case TB_RECORD_REPAIRED:
    case TB_RECORD_OTHER:
        break;
    }
}

static void commit_staged(tb_history_t *conversation) {
    tb_records_t *staged = &conversation->staged;
    for (size_t i = 0; i < staged->count; i++)
        take_effect(conversation, staged->items[i]);
    conversation->marked_sent = !staged->items[0]->start.finish && conversation->count > 0 &&
                                !conversation->entries[conversation->count - 1].was_sent;
    if (conversation->marked_sent)
        conversation->entries[conversation->count - 1].was_sent = true;
    tb_records_free(staged);
}

static bool follows_messages(const tb_record_t *record) {
    return record->type == TB_RECORD_FAILED || record->type == TB_RECORD_CANCELLED ||
           record->type == TB_RECORD_WINDOW || record->type == TB_RECORD_DROPPED ||
           (record->type == TB_RECORD_MESSAGE && is_answer(record));
}

void tb_history_apply(tb_history_t *conversation, const tb_record_t *record) {
    tb_records_t *staged = &conversation->staged;
    if (record->type == TB_RECORD_OTHER || record->type == TB_RECORD_REPAIRED)
        return;
    if (record->turn > conversation->last_turn)
        conversation->last_turn = record->turn;
    /* A turn that was cut short was never acknowledged, unless it went on: then its missing
     * messages were lost afterwards, and the others count. */
    if (staged->count > 0 && record->turn != staged->items[0]->turn)
        tb_records_free(staged);
    else if (staged->count > 0 && follows_messages(record))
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

void tb_history_apply_routed(tb_history_t *conversation, const tb_record_t *record) {
    if (record->type != TB_RECORD_MESSAGE || record->turn == 0)
        return;
    tb_outcomes_answer(&conversation->outcomes, record, record->turn, true);
    conversation->routed_turn = record->turn;
}

void tb_history_free(tb_history_t *conversation) {
    reset(conversation);
    copy_setup(&conversation->setup, (tb_prompt_records_t){0});
    copy_setup(&conversation->setup_accepted, (tb_prompt_records_t){0});
    copy_setup(&conversation->routing, (tb_prompt_records_t){0});
    copy_setup(&conversation->setup_before, (tb_prompt_records_t){0});
    tb_record_free(conversation->latest);
    tb_record_free(conversation->remembered);
    tb_records_free(&conversation->staged);
    free(conversation->entries);
    *conversation = (tb_history_t){0};
}
