#include "conversation/history.h"

#include "conversation/cancelled_calls.h"
#include "conversation/history_state.h"
#include "conversation/note.h"

#include <stdlib.h>

/* When one model's window moves, this much of what it passes stays in memory for other models. It
 * is about a million tokens. The log's format depends on it. */
#define KEPT_BEHIND_WINDOW (4 * TB_MIB)
#define ENTRIES_MEASURED 256 /* For each answer, on average. See note_size. */

/* ---- The window ---- */

static void set_window(tb_history_t *history, size_t window) {
    tb_entries_t *entries = &history->entries;
    const size_t first_user = tb_entries_first_user_message(entries, window);
    entries->window = window;
    history->window_size = 0;
    for (size_t i = first_user; i < entries->count; i++)
        if (i == first_user || i >= window)
            history->window_size += entries->items[i].estimated_size;
}

/* Moves the window, which all models share, to not far behind the start of one model's own. */
static void follow_models_window(tb_history_t *history, uint64_t first_entry) {
    const tb_entries_t *entries = &history->entries;
    size_t window = tb_entries_find(entries, first_entry), bytes = 0;
    for (size_t i = window; i-- > entries->window;) {
        bytes += entries->items[i].json_size;
        if (bytes > KEPT_BEHIND_WINDOW) {
            set_window(history, window);
            return;
        }
        if (tb_entry_message(&entries->items[i])->role == TB_USER)
            window = i;
    }
}

static void free_entries_before_window(tb_history_t *history) {
    tb_entries_t *entries = &history->entries;
    const size_t first_user = tb_entries_first_user_message(entries, entries->window);
    size_t kept = 0;
    for (size_t i = 0; i < entries->count; i++) {
        if (i == first_user || i >= entries->window)
            entries->items[kept++] = entries->items[i];
        else
            tb_record_free(entries->items[i].record);
    }
    entries->count = kept;
    entries->window = history->submission.window_before = 0;
    history->has_freed_entries = true;
}

/* ---- Messages ---- */

static void mark_all_answered(tb_history_t *history) {
    history->answered = history->entries.count;
    history->submission.turn = 0;
}

static void note_agent(tb_history_t *history, const tb_record_t *record) {
    const tb_message_t *msg = &record->message.msg;
    if (msg->role != TB_ASSISTANT || msg->agent.len == 0)
        return;
    if (!history->first_named_answer)
        history->first_named_answer = tb_record_hold(record);
    history->has_several_agents |=
        !tb_str_eq(msg->agent, history->first_named_answer->message.msg.agent);
}

/* To measure a request that is cut back takes a pass over its window. So that a long log still
 * loads in linear time, the longer the history, the fewer of those are measured. */
static void note_size(tb_history_t *history, const tb_record_t *answer) {
    if (tb_refusals_knows_model(history->refusals) &&
        history->last_entry_number / 2 % (1 + history->entries.count / ENTRIES_MEASURED) != 0)
        return;
    const size_t size = tb_history_request_size(history);
    if (answer->message.usage.input_tokens > 0)
        history->token_ratio = (tb_token_ratio_t){size, answer->message.usage.input_tokens};
    tb_record_replace(&history->measured.start, history->latest_start);
    history->measured.size = size;
}

static void note_answer(tb_history_t *history, const tb_record_t *answer) {
    /* The router's answers are not in this log. So a turn that has lost its first line, and whose
     * prompt was set aside as possibly the router's, was an agent's after all. */
    const tb_prompt_records_t set_aside = history->router.prompt;
    if (set_aside.system && set_aside.system->turn == answer->turn)
        tb_record_replace(&history->prompt.system, set_aside.system);
    if (set_aside.tools && set_aside.tools->turn == answer->turn)
        tb_record_replace(&history->prompt.tools, set_aside.tools);
    note_size(history, answer);
    const tb_view_source_t source = tb_history_view_source(history);
    const uint64_t first_entry = tb_refusals_note_answer(history->refusals, &source);
    if (first_entry > 0)
        follow_models_window(history, first_entry);
    tb_prompt_set(&history->answered_prompt, history->prompt);
    tb_record_replace(&history->answered_start, history->latest_start);
    const uint64_t first_turn = history->submission.turn ? history->submission.turn : answer->turn;
    if (answer->turn != 0)
        tb_outcomes_answer(history->outcomes, answer, first_turn, false);
}

/* Takes over the hold on `record`. */
static tb_entry_t *add_entry(tb_history_t *history, const tb_record_t *record) {
    tb_entries_t *entries = &history->entries;
    const tb_entry_t entry = tb_entry_of(record, ++history->last_entry_number);
    entries->items = tb_grow(entries->items, entries->count, &history->capacity, sizeof entry);
    entries->items[entries->count++] = entry;
    history->window_size += entry.estimated_size;
    return &entries->items[entries->count - 1];
}

static void add_message(tb_history_t *history, const tb_record_t *record) {
    const tb_entries_t *entries = &history->entries;
    if (tb_record_is_answer(record))
        note_answer(history, record);
    tb_entry_t *entry = add_entry(history, tb_record_hold(record));
    if (history->latest_start && history->latest_start->turn == record->turn &&
        record->message.msg.provider_state.len > 0)
        entry->made_by = tb_model_tag(history->latest_start->start.model);
    tb_cancelled_calls_note_answer(&history->cancelled_calls, &record->message.msg);
    note_agent(history, record);
    if (!tb_record_is_answer(record))
        return;
    if (entries->window > 0)
        free_entries_before_window(history);
    mark_all_answered(history);
}

/* ---- The start and the end of a turn ---- */

/* Results that were logged as they came, and the agent's own results after them, are one
 * submission. */
static bool continues_partial_turn(const tb_history_t *history) {
    const tb_records_t *pending = &history->pending;
    if (!history->latest_start || !history->latest_start->start.is_partial)
        return false;
    const tb_record_t *last = pending->items[pending->count - 1];
    return history->submission.turn != 0 &&
           (last->type != TB_RECORD_MESSAGE || last->message.msg.role == TB_TOOL);
}

static void begin_turn(tb_history_t *history, const tb_record_t *start) {
    const tb_record_t *previous = history->latest_start;
    const bool is_retry = start->start.messages == 0 && history->submission.turn != 0;
    const bool goes_on = is_retry || continues_partial_turn(history);
    /* The router's answers are in another log, so here they show only as the lack of a failure. */
    if (tb_turn_routes(previous) && !history->latest_has_failed) {
        const tb_view_source_t source = tb_history_view_source(history);
        tb_refusals_note_answer(history->refusals, &source);
    }
    tb_refusals_begin_turn(history->refusals, start);
    history->latest_has_failed = history->is_on_fallback = false;
    /* The router's model may be a small one, and must not narrow what the agents see. */
    if (tb_turn_routes(previous) && !(tb_turn_routes(start) && is_retry))
        set_window(history, history->submission.window_before);
    tb_outcomes_add(history->outcomes, start);
    tb_record_replace(&history->latest_start, start);
    tb_prompt_set(&history->router.prompt, (tb_prompt_records_t){0});
    if (start->start.model.len > 0 && !tb_turn_routes(start))
        tb_record_replace(&history->model_start, start);
    if (!is_retry)
        history->submission.messages_turn = start->turn;
    if (!goes_on) {
        history->submission.turn = start->turn;
        history->submission.first_entry = history->entries.count;
        history->submission.window_before = history->entries.window;
        tb_prompt_set(&history->submission.prompt_before, history->prompt);
    }
    if (start->start.finish && !start->start.is_partial)
        history->submission.turn = 0;
}

/* The rest of the turn counts as the fallback's. The conversation's model stays what it was, and an
 * outage teaches nothing about what that model refuses. */
static void fall_back(tb_history_t *history, const tb_record_t *fallback) {
    if (!history->latest_start || history->latest_start->turn != fallback->turn)
        return;
    const tb_record_t *start = tb_turn_on_fallback(history->latest_start, fallback);
    tb_record_replace(&history->latest_start, start);
    tb_record_free(start);
    tb_refusals_begin_turn(history->refusals, history->latest_start);
    history->is_on_fallback = true;
    history->latest_marked_entry &= fallback->ending.is_unsent;
}

/* Some servers accept any request that fits, and cut the answer off where the context ends. Suppose
 * that an answer was cut off, and the next request, only a little larger, is too long. Then that
 * answer's usage is the size of the context. Returns that size, or 0. */
static uint64_t full_context_tokens(const tb_history_t *history, const tb_turn_error_t *error) {
    /* Another status means a limit on bytes, or on tokens in a minute. */
    const bool is_about_context = error->kind == TB_ERROR_TOO_LONG && error->code == 400;
    if (!is_about_context || history->answered == 0 || !history->latest_start ||
        tb_turn_routes(history->latest_start))
        return 0;
    const tb_record_t *answer = history->entries.items[history->answered - 1].record;
    size_t added = 0;
    for (size_t i = history->answered; i < history->entries.count; i++)
        added += history->entries.items[i].json_size;
    if (answer->message.stop != TB_MAX_TOKENS || answer->turn + 1 != history->latest_start->turn ||
        added > tb_history_request_size(history) / 4)
        return 0;
    return answer->message.usage.input_tokens + answer->message.usage.output_tokens;
}

static void end_task(tb_history_t *history, uint64_t turn) {
    const tb_entries_t *entries = &history->entries;
    tb_cancelled_calls_collect(&history->cancelled_calls, entries, turn);
    const tb_record_t *note = tb_note_record(TB_NOTE_CANCELLED, NULL);
    if (entries->count > 0 && !tb_note_repeats(&entries->items[entries->count - 1], note))
        add_entry(history, note)->is_note = true;
    else
        tb_record_free(note);
}

static void end_without_answer(tb_history_t *history, const tb_record_t *ending) {
    tb_entries_t *entries = &history->entries;
    if (ending->ending.is_unsent && history->latest_marked_entry && entries->count > 0)
        entries->items[entries->count - 1].ended_a_request = false;
    history->latest_has_failed = true;
    const tb_view_source_t source = tb_history_view_source(history);
    tb_refusals_note_failure(history->refusals, &source, ending,
                             full_context_tokens(history, &ending->ending.error));
}

/* ---- Removing messages ---- */

static void reset(tb_history_t *history) {
    tb_entries_t *entries = &history->entries;
    while (entries->count > 0)
        tb_record_free(entries->items[--entries->count].record);
    tb_record_replace(&history->first_named_answer, NULL);
    /* The last answer's prompt may have been left out, by a cutback that is now forgotten. */
    tb_record_replace(&history->answered_start, NULL);
    tb_refusals_clear(history->refusals);
    tb_outcomes_clear(history->outcomes);
    history->has_several_agents = history->has_freed_entries = false;
    entries->window = history->submission.window_before = history->window_size = 0;
    mark_all_answered(history);
}

/* The note that takes the place of a dropped message, or NULL. */
static const tb_record_t *new_note(const tb_record_t *dropped, tb_drop_reason_t reason) {
    if (reason == TB_DROPPED_UNEXPLAINED && dropped->message.msg.role != TB_TOOL)
        return NULL;
    return tb_note_record(reason == TB_DROPPED_TOO_LONG ? TB_NOTE_TOO_LONG : TB_NOTE_REFUSED,
                          dropped);
}

/* Removes the unanswered messages of the turns that a `dropped` record names. */
static void remove_turns(tb_history_t *history, const tb_record_t *dropped) {
    const uint64_t since = dropped->dropped.since;
    const uint64_t until = dropped->dropped.until ? dropped->dropped.until : UINT64_MAX;
    tb_entries_t *entries = &history->entries;
    size_t kept = history->answered;
    for (size_t i = kept; i < entries->count; i++) {
        const tb_entry_t entry = entries->items[i];
        if (entry.is_note || entry.record->turn < since || entry.record->turn >= until) {
            entries->items[kept++] = entry;
            continue;
        }
        const tb_record_t *note = new_note(entry.record, dropped->dropped.reason);
        if (note && !(kept > 0 && tb_note_repeats(&entries->items[kept - 1], note)))
            entries->items[kept++] = tb_note_entry(note, &entry);
        else
            tb_record_free(note);
        tb_record_free(entry.record);
    }
    entries->count = kept;
}

/* Drops oversized messages of earlier turns. The latest submission stays, and the window goes back
 * to where the last answer left it. */
static void drop_earlier_turns(tb_history_t *history, const tb_record_t *dropped) {
    const size_t count = history->entries.count;
    remove_turns(history, dropped);
    const size_t removed = count - history->entries.count;
    size_t *first_entry = &history->submission.first_entry;
    *first_entry -= removed < *first_entry ? removed : *first_entry;
    history->submission.window_before = 0;
    set_window(history, 0);
}

/* Drops the submission, which a provider has refused. Version 1.0 also wrote a `since` of 0, for
 * every unanswered message. */
static void drop_refused_turns(tb_history_t *history, const tb_record_t *dropped) {
    const uint64_t since = dropped->dropped.since;
    remove_turns(history, dropped);
    /* The window may have moved only to make room for the messages that are now gone. */
    if (since == 0 || history->submission.window_before >= history->entries.count)
        history->submission.window_before = 0;
    set_window(history, history->submission.window_before);
    tb_prompt_set(&history->prompt,
                  since ? history->submission.prompt_before : history->answered_prompt);
    history->submission.turn = 0;
}

/* ---- Applying records ---- */

static tb_prompt_records_t *prompt_changed_by(tb_history_t *history, const tb_record_t *record) {
    const tb_record_t *start = history->latest_start;
    const bool is_from_agent =
        record->turn == 0 || (start && start->turn == record->turn && !tb_turn_routes(start));
    return is_from_agent ? &history->prompt : &history->router.prompt;
}

static void take_effect(tb_history_t *history, const tb_record_t *record) {
    switch (record->type) {
    case TB_RECORD_MESSAGE:
        add_message(history, record);
        break;
    case TB_RECORD_TURN:
        begin_turn(history, record);
        break;
    case TB_RECORD_SYSTEM:
        tb_record_replace(&prompt_changed_by(history, record)->system, record);
        break;
    case TB_RECORD_TOOLS:
        tb_record_replace(&prompt_changed_by(history, record)->tools, record);
        break;
    case TB_RECORD_FAILED:
    case TB_RECORD_CANCELLED:
        end_without_answer(history, record);
        if (record->ending.ends_task)
            end_task(history, record->turn);
        break;
    case TB_RECORD_FALLBACK:
        fall_back(history, record);
        break;
    case TB_RECORD_DROPPED:
        if (record->dropped.until)
            drop_earlier_turns(history, record);
        else
            drop_refused_turns(history, record);
        break;
    case TB_RECORD_WINDOW:
        if (record->window_keeps > 0 && record->window_keeps < history->entries.count)
            set_window(history, history->entries.count - record->window_keeps);
        break;
    case TB_RECORD_CUTBACK: {
        const tb_view_source_t source = tb_history_view_source(history);
        tb_refusals_apply_cutback(history->refusals, &source, &record->cutback);
        break;
    }
    case TB_RECORD_RESET:
        reset(history);
        break;
    case TB_RECORD_REPAIRED:
    case TB_RECORD_REQUEST:
    case TB_RECORD_CALLS:
    case TB_RECORD_OTHER:
        break;
    }
}

static void commit_pending_turn(tb_history_t *history) {
    tb_records_t *pending = &history->pending;
    tb_entries_t *entries = &history->entries;
    for (size_t i = 0; i < pending->count; i++)
        take_effect(history, pending->items[i]);
    history->latest_marked_entry = !pending->items[0]->start.finish && entries->count > 0 &&
                                   !entries->items[entries->count - 1].ended_a_request;
    if (history->latest_marked_entry)
        entries->items[entries->count - 1].ended_a_request = true;
    tb_records_free(pending);
}

/* Whether such a record is written only after its turn's messages have been synced. */
static bool follows_messages(const tb_record_t *record) {
    return record->type == TB_RECORD_FAILED || record->type == TB_RECORD_CANCELLED ||
           record->type == TB_RECORD_WINDOW || record->type == TB_RECORD_DROPPED ||
           record->type == TB_RECORD_CUTBACK || record->type == TB_RECORD_FALLBACK ||
           (record->type == TB_RECORD_MESSAGE && tb_record_is_answer(record));
}

void tb_history_apply(tb_history_t *history, const tb_record_t *record) {
    tb_records_t *pending = &history->pending;
    if (record->type == TB_RECORD_OTHER || record->type == TB_RECORD_REPAIRED)
        return;
    if (record->turn > history->last_turn)
        history->last_turn = record->turn;
    /* Messages may be missing from a turn. If another turn follows, a crash cut the append short:
     * the agent was never answered, so the turn does not count. If the same turn goes on, the
     * append was whole and its lines were damaged later, so the remaining messages count. */
    if (pending->count > 0 && record->turn != pending->items[0]->turn)
        tb_records_free(pending);
    else if (pending->count > 0 && follows_messages(record))
        commit_pending_turn(history);

    if (pending->count == 0 && record->type != TB_RECORD_TURN) {
        take_effect(history, record);
        return;
    }
    if (pending->count == 0)
        history->missing_messages = record->start.messages;
    else if (record->type == TB_RECORD_MESSAGE)
        history->missing_messages--;
    tb_records_add(pending, tb_record_hold(record));
    if (history->missing_messages == 0)
        commit_pending_turn(history);
}

void tb_history_apply_router_record(tb_history_t *history, const tb_record_t *record) {
    if (record->type != TB_RECORD_MESSAGE || record->turn == 0)
        return;
    tb_outcomes_answer(history->outcomes, record, record->turn, true);
    history->router.answered_turn = record->turn;
    history->router.answer_line = record->origin.line;
}

tb_history_t *tb_history_new(void) {
    tb_history_t *history = tb_alloc(sizeof *history);
    history->outcomes = tb_outcomes_new();
    history->refusals = tb_refusals_new();
    return history;
}

void tb_history_free(tb_history_t *history) {
    reset(history);
    tb_prompt_set(&history->prompt, (tb_prompt_records_t){0});
    tb_prompt_set(&history->answered_prompt, (tb_prompt_records_t){0});
    tb_prompt_set(&history->router.prompt, (tb_prompt_records_t){0});
    tb_prompt_set(&history->submission.prompt_before, (tb_prompt_records_t){0});
    tb_record_free(history->latest_start);
    tb_record_free(history->model_start);
    tb_record_free(history->answered_start);
    tb_record_free(history->measured.start);
    tb_records_free(&history->pending);
    tb_records_free(&history->cancelled_calls);
    tb_outcomes_free(history->outcomes);
    tb_refusals_free(history->refusals);
    free(history->entries.items);
    free(history);
}
