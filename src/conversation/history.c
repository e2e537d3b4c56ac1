#include "conversation/history.h"

#include "conversation/note.h"
#include "conversation/refusals.h"
#include "conversation/render.h"
#include "conversation/window.h"

#include <stdlib.h>

#define RECORD_OVERHEAD 512 /* The memory of a record and its pool. */
/* When one model's window moves, this much of what it passes stays in memory for other models. It
 * is about a million tokens. The log's format depends on it. */
#define KEPT_BEHIND_WINDOW (4 * TB_MIB)
#define ENTRIES_MEASURED 256 /* For each answer, on average. See note_size. */

struct tb_history {
    tb_entries_t entries;
    size_t capacity;
    uint64_t last_entry_number;
    size_t answered;        /* The number of entries up to and including the last answer. */
    bool has_freed_entries; /* Older entries left the window, and are no longer in memory. */

    uint64_t last_turn;
    const tb_record_t *latest_start;
    const tb_record_t *model_start;    /* The latest `turn` record of an agent that has a model. */
    const tb_record_t *answered_start; /* That of the last answer. */
    bool latest_marked_entry; /* The latest turn set `ended_a_request` on the last entry. */
    bool latest_has_failed;   /* Or was cancelled. */
    tb_outcomes_t *outcomes;

    tb_prompt_records_t prompt;
    tb_prompt_records_t answered_prompt; /* The prompt as it was at the last answer. */

    const tb_record_t *first_named_answer; /* The first assistant's message that names an agent. */
    bool has_several_agents;

    size_t window_size; /* The estimated size of the entries in the window. */
    tb_token_ratio_t token_ratio;
    struct {
        const tb_record_t *start; /* Of a recent turn that was answered, or NULL. */
        size_t size;              /* The estimated size of its request. */
    } measured;
    tb_refusals_t *refusals;

    struct {
        uint64_t turn; /* Its first turn. 0 once it has been answered or dropped. */
        size_t first_entry;
        tb_prompt_records_t prompt_before;
        size_t window_before;
    } submission;

    struct {
        /* What the latest turn brought, if that turn is the router's or has lost its first line. */
        tb_prompt_records_t prompt;
        uint64_t answered_turn; /* Known only once the router's log has been read. */
    } router;

    /* A turn takes effect only once all of its messages have come. Until then they wait here. */
    tb_records_t pending;
    size_t missing_messages;
};

/* The prompt that the latest turn asks for. */
static tb_prompt_records_t latest_prompt(const tb_history_t *history) {
    if (!tb_turn_routes(history->latest_start))
        return history->prompt;
    const tb_prompt_records_t *own = &history->router.prompt;
    return (tb_prompt_records_t){own->system ? own->system : history->prompt.system, own->tools};
}

static bool is_on_latest_model(const tb_history_t *history, const tb_record_t *start) {
    return start && history->latest_start &&
           tb_str_eq(start->start.model, history->latest_start->start.model);
}

/* What another model has taken, this one may still refuse. */
static tb_prompt_records_t answered_prompt_of_latest_model(const tb_history_t *history) {
    const bool is_known = is_on_latest_model(history, history->answered_start) &&
                          !tb_turn_routes(history->latest_start);
    return is_known ? history->answered_prompt : (tb_prompt_records_t){0};
}

static tb_view_source_t view_source(const tb_history_t *history) {
    const tb_entries_t *entries = &history->entries;
    const size_t first = history->submission.first_entry;
    return (tb_view_source_t){
        .entries = (tb_entries_t *)entries,
        .last_answer = history->answered ? entries->items[history->answered - 1].number : 0,
        .window_size = history->window_size,
        .has_freed_entries = history->has_freed_entries,
        .prompt = latest_prompt(history),
        .answered_prompt = answered_prompt_of_latest_model(history),
        .turn = history->last_turn,
        .submission_turn = history->submission.turn,
        .submission_entry = first < entries->count ? entries->items[first].number : UINT64_MAX,
    };
}

/* The latest turn's request. */
static tb_view_t latest_view(const tb_history_t *history, tb_pool_t *pool) {
    const tb_view_source_t source = view_source(history);
    return tb_refusals_view(history->refusals, &source, pool);
}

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

/* The original's lines have no turn number and no stop reason. */
static bool is_answer(const tb_record_t *record) {
    return record->message.stop != TB_STOP_NONE ||
           (record->turn == 0 && record->message.msg.role == TB_ASSISTANT);
}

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
    const tb_view_source_t source = view_source(history);
    const uint64_t first_entry = tb_refusals_note_answer(history->refusals, &source);
    if (first_entry > 0)
        follow_models_window(history, first_entry);
    tb_prompt_set(&history->answered_prompt, history->prompt);
    tb_record_replace(&history->answered_start, history->latest_start);
    const uint64_t first_turn = history->submission.turn ? history->submission.turn : answer->turn;
    if (answer->turn != 0)
        tb_outcomes_answer(history->outcomes, answer, first_turn, false);
}

static void add_message(tb_history_t *history, const tb_record_t *record) {
    tb_entries_t *entries = &history->entries;
    if (is_answer(record))
        note_answer(history, record);
    const tb_entry_t entry = tb_entry_of(tb_record_hold(record), ++history->last_entry_number);
    entries->items = tb_grow(entries->items, entries->count, &history->capacity, sizeof entry);
    entries->items[entries->count++] = entry;
    history->window_size += entry.estimated_size;
    note_agent(history, record);
    if (!is_answer(record))
        return;
    if (entries->window > 0)
        free_entries_before_window(history);
    mark_all_answered(history);
}

/* ---- The start and the end of a turn ---- */

static void begin_turn(tb_history_t *history, const tb_record_t *start) {
    const tb_record_t *previous = history->latest_start;
    const bool is_retry = start->start.messages == 0 && history->submission.turn != 0;
    /* The router's answers are in another log, so here they show only as the lack of a failure. */
    if (tb_turn_routes(previous) && !history->latest_has_failed) {
        const tb_view_source_t source = view_source(history);
        tb_refusals_note_answer(history->refusals, &source);
    }
    tb_refusals_begin_turn(history->refusals, start);
    history->latest_has_failed = false;
    /* The router's model may be a small one, and must not narrow what the agents see. */
    if (tb_turn_routes(previous) && !(tb_turn_routes(start) && is_retry))
        set_window(history, history->submission.window_before);
    tb_outcomes_add(history->outcomes, start);
    tb_record_replace(&history->latest_start, start);
    tb_prompt_set(&history->router.prompt, (tb_prompt_records_t){0});
    if (start->start.model.len > 0 && !tb_turn_routes(start))
        tb_record_replace(&history->model_start, start);
    if (!is_retry) {
        history->submission.turn = start->turn;
        history->submission.first_entry = history->entries.count;
        history->submission.window_before = history->entries.window;
        tb_prompt_set(&history->submission.prompt_before, history->prompt);
    }
    if (start->start.finish)
        history->submission.turn = 0;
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

static void end_without_answer(tb_history_t *history, const tb_record_t *ending) {
    tb_entries_t *entries = &history->entries;
    if (ending->ending.is_unsent && history->latest_marked_entry && entries->count > 0)
        entries->items[entries->count - 1].ended_a_request = false;
    history->latest_has_failed = true;
    const tb_view_source_t source = view_source(history);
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
static const tb_record_t *new_note(const tb_message_t *msg, tb_drop_reason_t reason) {
    if (reason == TB_DROPPED_UNEXPLAINED && msg->role != TB_TOOL)
        return NULL;
    tb_record_t *record = tb_record_new(TB_RECORD_MESSAGE, 0);
    const tb_note_t note = reason == TB_DROPPED_TOO_LONG ? TB_NOTE_TOO_LONG : TB_NOTE_REFUSED;
    record->message.msg = tb_note_message(record->pool, note, msg);
    return record;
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
        const tb_record_t *note = new_note(tb_entry_message(&entry), dropped->dropped.reason);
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
        const tb_view_source_t source = view_source(history);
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
           record->type == TB_RECORD_CUTBACK ||
           (record->type == TB_RECORD_MESSAGE && is_answer(record));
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
    tb_outcomes_free(history->outcomes);
    tb_refusals_free(history->refusals);
    free(history->entries.items);
    free(history);
}

/* ---- What it holds ---- */

bool tb_history_is_empty(const tb_history_t *history) {
    for (size_t i = 0; i < history->entries.count; i++)
        if (!history->entries.items[i].is_note)
            return false;
    return true;
}

uint64_t tb_history_last_turn(const tb_history_t *history) {
    return history->last_turn;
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
    const uint64_t turn = outcome ? outcome->messages_turn : id.len ? 0 : history->submission.turn;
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

/* ---- The latest turn's request to its model ---- */

/* Moves the window that all models share, for the model's settings and the fixed limits. */
static const tb_record_t *plan_window(const tb_history_t *history, const tb_view_source_t *source,
                                      const tb_window_room_t *room) {
    const tb_entries_t *entries = &history->entries;
    const size_t keeps = tb_window_plan(entries, history->submission.first_entry, room);
    if (keeps == 0)
        return NULL;
    const uint64_t until =
        tb_turn_routes(history->latest_start)
            ? 0
            : tb_window_passes_oversized(entries, entries->count - keeps, source->last_answer,
                                         source->submission_turn);
    tb_record_t *record = tb_record_new(until ? TB_RECORD_DROPPED : TB_RECORD_WINDOW, source->turn);
    if (until) {
        record->dropped.until = until;
        record->dropped.reason = TB_DROPPED_TOO_LONG;
    } else {
        record->window_keeps = keeps;
    }
    return record;
}

const tb_record_t *tb_history_plan_request(const tb_history_t *history, const tb_model_t *model) {
    const tb_view_source_t source = view_source(history);
    const tb_window_room_t room = {
        .context_tokens = model->context_tokens,
        .answer_tokens = model->max_tokens ? model->max_tokens : TB_MAX_TOKENS_DEFAULT,
        .prompt_size = tb_estimate_prompt_size(source.prompt),
        .ratio = history->token_ratio,
    };
    const tb_record_t *window = plan_window(history, &source, &room);
    tb_cutback_plan_t plan;
    if (window || !tb_refusals_plan(history->refusals, &source, &room, &plan))
        return window;
    tb_record_t *record = tb_record_new(TB_RECORD_CUTBACK, source.turn);
    record->cutback = plan;
    return record;
}

/* Then the request's length is not the true cause, whatever the provider says. */
static bool has_answered_larger_request(const tb_history_t *history) {
    return is_on_latest_model(history, history->measured.start) &&
           history->measured.size >= tb_history_request_size(history);
}

tb_error_kind_t tb_history_judge_refusal(const tb_history_t *history,
                                         const tb_turn_error_t *error) {
    if (error->kind != TB_ERROR_TOO_LONG && error->kind != TB_ERROR_INPUT)
        return error->kind;
    const tb_view_source_t source = view_source(history);
    tb_pool_t *pool = tb_pool_new();
    const tb_view_t sent = latest_view(history, pool);
    const size_t first_new = tb_entries_find(&sent.entries, source.submission_entry);
    const bool can_shrink = tb_window_can_move(&sent.entries, first_new);
    const bool has_cause =
        error->remedy & TB_NO_IMAGES
            ? tb_view_has_images(&sent, source.submission_entry)
            : first_new < sent.entries.count ||
                  !tb_prompt_is_same(sent.prompt, history->submission.prompt_before);
    tb_pool_free(pool);
    if (error->kind == TB_ERROR_TOO_LONG && can_shrink)
        return TB_ERROR_TOO_LONG;
    if (error->kind == TB_ERROR_TOO_LONG && has_answered_larger_request(history))
        return TB_ERROR_OTHER;
    return has_cause && tb_refusals_may_blame_submission(history->refusals, &source)
               ? TB_ERROR_INPUT
               : TB_ERROR_OTHER;
}

const tb_record_t *tb_history_plan_drop(const tb_history_t *history, tb_drop_reason_t reason) {
    tb_record_t *record = tb_record_new(TB_RECORD_DROPPED, history->last_turn);
    record->dropped.since = history->submission.turn;
    record->dropped.reason = reason;
    return record;
}

bool tb_history_is_worth_retrying(const tb_history_t *history) {
    return tb_refusals_is_worth_retrying(history->refusals);
}

void tb_history_render(const tb_history_t *history, tb_pool_t *pool, tb_assignment_t *out) {
    const tb_view_t view = latest_view(history, pool);
    tb_render(pool, &view, history->has_several_agents, out);
}

size_t tb_history_request_size(const tb_history_t *history) {
    tb_pool_t *pool = tb_pool_new();
    const tb_view_t view = latest_view(history, pool);
    tb_pool_free(pool);
    return tb_estimate_prompt_size(view.prompt) + view.size;
}

tb_token_ratio_t tb_history_token_ratio(const tb_history_t *history) {
    return history->token_ratio;
}
