#include "conversation/history.h"

#include "conversation/render.h"
#include "conversation/window.h"

#include <stdlib.h>

#define DROPS_BEFORE_HALVING 3
#define RECORD_OVERHEAD 512 /* The memory of a record and its pool. */
#define HTTP_CONTENT_TOO_LARGE 413

struct tb_history {
    tb_entries_t entries;
    size_t capacity;
    size_t answered;        /* The number of entries up to and including the last answer. */
    bool has_freed_entries; /* Older entries left the window, and are no longer in memory. */

    uint64_t last_turn;
    const tb_record_t *latest_start;
    const tb_record_t *model_start; /* The latest `turn` record of an agent that has a model. */
    bool latest_marked_entry;       /* The latest turn set `ended_a_request` on the last entry. */
    tb_outcomes_t *outcomes;

    tb_prompt_records_t prompt;
    tb_prompt_records_t answered_prompt; /* The prompt as it was at the last answer. */

    const tb_record_t *first_named_answer; /* The first assistant's message that names an agent. */
    bool has_several_agents;

    size_t window_size; /* The estimated size of the entries that are sent. */
    size_t size_limit;  /* For the next window, after a provider's error. 0 if there is none. */
    tb_token_ratio_t token_ratio;
    /* A model's context size, where its answers have shown it. See note_full_context. */
    struct {
        const tb_record_t *start; /* A turn of that model. */
        uint64_t tokens;
    } seen_context;

    struct {
        uint64_t turn; /* Its first turn. 0 once it has been answered or dropped. */
        size_t first_entry;
        tb_prompt_records_t prompt_before;
        size_t window_before;
    } submission;
    /* How often, since the last answer, messages were removed because the provider refused them. */
    unsigned drops;

    struct {
        /* What the latest turn brought, if that turn is the router's or has lost its first line. */
        tb_prompt_records_t prompt;
        uint64_t answered_turn; /* Known only once the router's log has been read. */
        /* The router's window is made anew for each turn, so its size limit is kept here. */
        const tb_record_t *too_long_start;
        size_t size_limit;
    } router;

    /* A turn takes effect only once all of its messages have come. Until then they wait here. */
    tb_records_t pending;
    size_t missing_messages;
};

static void set_prompt(tb_prompt_records_t *to, tb_prompt_records_t from) {
    tb_record_replace(&to->system, from.system);
    tb_record_replace(&to->tools, from.tools);
}

/* The prompt that the latest turn is sent with. */
static tb_prompt_records_t latest_prompt(const tb_history_t *history) {
    if (!tb_turn_routes(history->latest_start))
        return history->prompt;
    const tb_prompt_records_t *own = &history->router.prompt;
    return (tb_prompt_records_t){own->system ? own->system : history->prompt.system, own->tools};
}

/* ---- The window ---- */

static void set_window(tb_history_t *history, size_t window) {
    tb_entries_t *entries = &history->entries;
    const size_t first_user = tb_entries_first_user_message(entries, window);
    entries->window = window;
    history->window_size = history->size_limit = 0;
    for (size_t i = first_user; i < entries->count; i++)
        if (i == first_user || i >= window)
            history->window_size += entries->items[i].estimated_size;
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

static tb_entry_t new_entry(const tb_record_t *record) {
    const tb_message_t *msg = &record->message.msg;
    tb_entry_t entry = {record, .json_size = tb_message_json_size(msg),
                        .estimated_size = tb_estimate_message_size(msg)};
    for (size_t i = 0; i < msg->block_count; i++)
        entry.images += msg->blocks[i].type == TB_IMAGE;
    return entry;
}

static void mark_all_answered(tb_history_t *history) {
    history->answered = history->entries.count;
    history->submission.turn = history->drops = 0;
    history->size_limit = 0;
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

static void note_answer(tb_history_t *history, const tb_record_t *answer) {
    /* The router's answers are not in this log. So a turn that has lost its first line, and whose
     * prompt was set aside as possibly the router's, was an agent's after all. */
    const tb_prompt_records_t set_aside = history->router.prompt;
    if (set_aside.system && set_aside.system->turn == answer->turn)
        tb_record_replace(&history->prompt.system, set_aside.system);
    if (set_aside.tools && set_aside.tools->turn == answer->turn)
        tb_record_replace(&history->prompt.tools, set_aside.tools);
    set_prompt(&history->answered_prompt, history->prompt);
    if (answer->message.usage.input_tokens > 0)
        history->token_ratio =
            (tb_token_ratio_t){history->window_size + tb_estimate_prompt_size(history->prompt),
                               answer->message.usage.input_tokens};
    const uint64_t first_turn = history->submission.turn ? history->submission.turn : answer->turn;
    if (answer->turn != 0)
        tb_outcomes_answer(history->outcomes, answer, first_turn, false);
}

static void add_message(tb_history_t *history, const tb_record_t *record) {
    tb_entries_t *entries = &history->entries;
    if (is_answer(record))
        note_answer(history, record);
    const tb_entry_t entry = new_entry(tb_record_hold(record));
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

static bool have_same_model(const tb_record_t *start, const tb_record_t *other_start) {
    return tb_str_eq(start->start.model, other_start->start.model);
}

static void begin_turn(tb_history_t *history, const tb_record_t *start) {
    const tb_record_t *previous = history->latest_start;
    const bool is_retry = start->start.messages == 0 && history->submission.turn != 0;
    /* What was too long for one model says nothing about another model. */
    if (previous && !have_same_model(previous, start))
        history->size_limit = 0;
    /* The router's model may be a small one, and must not narrow what the agents see. */
    if (tb_turn_routes(previous) && !(tb_turn_routes(start) && is_retry))
        set_window(history, history->submission.window_before);
    if (tb_turn_routes(start) && history->router.too_long_start &&
        have_same_model(history->router.too_long_start, start))
        history->size_limit = history->router.size_limit;
    tb_outcomes_add(history->outcomes, start);
    tb_record_replace(&history->latest_start, start);
    set_prompt(&history->router.prompt, (tb_prompt_records_t){0});
    if (start->start.model.len > 0 && !tb_turn_routes(start))
        tb_record_replace(&history->model_start, start);
    if (!is_retry) {
        history->submission.turn = start->turn;
        history->submission.first_entry = history->entries.count;
        history->submission.window_before = history->entries.window;
        set_prompt(&history->submission.prompt_before, history->prompt);
    }
    if (start->start.finish)
        history->submission.turn = 0;
}

/* Some servers accept any request that fits, and cut the answer off where the context ends. Suppose
 * that an answer was cut off, and the next request, only a little larger, is too long. Then that
 * answer's usage is the size of the context, and later windows can be planned for it. */
static void note_full_context(tb_history_t *history) {
    if (history->answered == 0 || !history->latest_start)
        return;
    const tb_record_t *answer = history->entries.items[history->answered - 1].record;
    const tb_usage_t usage = answer->message.usage;
    size_t added = 0;
    for (size_t i = history->answered; i < history->entries.count; i++)
        added += history->entries.items[i].json_size;
    if (answer->message.stop != TB_MAX_TOKENS || answer->turn + 1 != history->latest_start->turn ||
        added > history->window_size / 4)
        return;
    tb_record_replace(&history->seen_context.start, history->latest_start);
    history->seen_context.tokens = usage.input_tokens + usage.output_tokens;
}

static void note_too_long(tb_history_t *history, int32_t code) {
    history->size_limit = history->window_size / 2 + 1;
    if (tb_turn_routes(history->latest_start)) {
        tb_record_replace(&history->router.too_long_start, history->latest_start);
        history->router.size_limit = history->size_limit;
    } else if (code != HTTP_CONTENT_TOO_LARGE) { /* That limit is on bytes, not on tokens. */
        note_full_context(history);
    }
}

static void end_without_answer(tb_history_t *history, const tb_record_t *ending) {
    tb_entries_t *entries = &history->entries;
    const tb_turn_error_t *error = &ending->ending.error;
    if (ending->ending.is_unsent && history->latest_marked_entry && entries->count > 0)
        entries->items[entries->count - 1].ended_a_request = false;
    if (error->kind == TB_ERROR_TOO_LONG)
        note_too_long(history, error->code);
    for (size_t i = 0; error->kind == TB_ERROR_THINKING && i < entries->count; i++)
        entries->items[i].state_is_refused = true;
}

/* ---- Removing messages ---- */

/* The system prompt, the tools and the model stay, because an agent sends them only once. */
static void reset(tb_history_t *history) {
    tb_entries_t *entries = &history->entries;
    while (entries->count > 0)
        tb_record_free(entries->items[--entries->count].record);
    tb_record_replace(&history->first_named_answer, NULL);
    tb_record_replace(&history->seen_context.start, NULL);
    tb_record_replace(&history->router.too_long_start, NULL);
    tb_outcomes_clear(history->outcomes);
    history->has_several_agents = history->has_freed_entries = false;
    entries->window = history->submission.window_before = history->window_size = 0;
    mark_all_answered(history);
}

static const tb_record_t *new_refusal_note(const tb_message_t *result) {
    tb_record_t *record = tb_record_new(TB_RECORD_MESSAGE, 0);
    tb_block_t text = {TB_TEXT, .data = TB_STR("The tool ran, but its output was refused.")};
    const tb_message_t msg = {TB_TOOL, .blocks = &text, .block_count = 1,
                              .call_id = result->call_id, .is_error = true};
    record->message.msg = tb_message_copy(record->pool, &msg);
    return record;
}

/* Removes the unanswered messages of the turns from `since` to just before `until`. */
static void remove_turns(tb_history_t *history, uint64_t since, uint64_t until) {
    tb_entries_t *entries = &history->entries;
    size_t kept = history->answered;
    for (size_t i = kept; i < entries->count; i++) {
        const tb_entry_t entry = entries->items[i];
        if (entry.record->turn < since || entry.record->turn >= until) {
            entries->items[kept++] = entry;
            continue;
        }
        if (tb_entry_message(&entry)->role == TB_TOOL)
            entries->items[kept++] = new_entry(new_refusal_note(tb_entry_message(&entry)));
        tb_record_free(entry.record);
    }
    entries->count = kept;
}

/* Drops oversized messages of earlier turns. The latest submission stays, and the window goes back
 * to where the last answer left it. */
static void drop_earlier_turns(tb_history_t *history, uint64_t since, uint64_t until) {
    const size_t count = history->entries.count;
    remove_turns(history, since, until);
    const size_t removed = count - history->entries.count;
    size_t *first_entry = &history->submission.first_entry;
    *first_entry -= removed < *first_entry ? removed : *first_entry;
    history->submission.window_before = 0;
    set_window(history, 0);
}

/* Drops what a provider has refused. If `since` is 0, that is every unanswered message. */
static void drop_refused_turns(tb_history_t *history, uint64_t since) {
    /* If the submission was refused with nothing else in the window, the cause was in the
     * submission itself, and this refusal is no evidence against the older messages. */
    const bool was_sent_alone = history->entries.window != history->submission.window_before &&
                                !tb_history_can_shrink(history);
    remove_turns(history, since, UINT64_MAX);
    tb_record_replace(&history->router.too_long_start, NULL);
    /* The window may have moved only to make room for the messages that are now gone. */
    if (since == 0 || history->submission.window_before >= history->entries.count)
        history->submission.window_before = 0;
    set_window(history, history->submission.window_before);
    set_prompt(&history->prompt,
               since ? history->submission.prompt_before : history->answered_prompt);
    history->submission.turn = 0;
    history->drops = was_sent_alone ? 1 : history->drops + 1;
    if (history->drops == DROPS_BEFORE_HALVING)
        history->size_limit = history->window_size / 2 + 1;
    else if (history->drops > DROPS_BEFORE_HALVING)
        history->size_limit = 1;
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
            drop_earlier_turns(history, record->dropped.since, record->dropped.until);
        else
            drop_refused_turns(history, record->dropped.since);
        break;
    case TB_RECORD_WINDOW:
        if (record->window_keeps > 0 && record->window_keeps < history->entries.count)
            set_window(history, history->entries.count - record->window_keeps);
        break;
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
    return history;
}

void tb_history_free(tb_history_t *history) {
    reset(history);
    set_prompt(&history->prompt, (tb_prompt_records_t){0});
    set_prompt(&history->answered_prompt, (tb_prompt_records_t){0});
    set_prompt(&history->router.prompt, (tb_prompt_records_t){0});
    set_prompt(&history->submission.prompt_before, (tb_prompt_records_t){0});
    tb_record_free(history->latest_start);
    tb_record_free(history->model_start);
    tb_records_free(&history->pending);
    tb_outcomes_free(history->outcomes);
    free(history->entries.items);
    free(history);
}

/* ---- What it holds ---- */

bool tb_history_is_empty(const tb_history_t *history) {
    return history->entries.count == 0;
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
                   tb_estimate_prompt_size(history->prompt);
    for (size_t i = 0; i < TB_COUNT(others); i++)
        if (others[i].system != history->prompt.system || others[i].tools != history->prompt.tools)
            bytes += tb_estimate_prompt_size(others[i]);
    return bytes;
}

/* ---- The latest turn's request to its model ---- */

static tb_window_room_t room_for(const tb_history_t *history, const tb_model_t *model) {
    const tb_record_t *seen = history->seen_context.start;
    uint64_t context_tokens = model->context_tokens;
    if (context_tokens == 0 && seen && tb_str_is(seen->start.model, model->name))
        context_tokens = history->seen_context.tokens;
    return (tb_window_room_t){
        .context_tokens = context_tokens,
        .answer_tokens = model->max_tokens ? model->max_tokens : TB_MAX_TOKENS_DEFAULT,
        .size_limit = history->size_limit,
        .prompt_size = tb_estimate_prompt_size(latest_prompt(history)),
        .ratio = history->token_ratio,
    };
}

/* An earlier turn may have left an oversized message unanswered. To move the window past that
 * message would lose all the history before it, so it is better to drop the message. Returns the
 * first turn after such messages, or 0 if a window that starts at `window` passes none. */
static uint64_t turn_after_oversized(const tb_history_t *history, size_t window) {
    if (tb_turn_routes(history->latest_start))
        return 0;
    size_t answered_size = 0, unanswered_size = 0;
    uint64_t last_turn = 0;
    for (size_t i = 0; i < window; i++) {
        const tb_entry_t *entry = &history->entries.items[i];
        if (i < history->answered) {
            answered_size += entry->estimated_size;
        } else if (entry->record->turn > 0 && entry->record->turn < history->submission.turn) {
            unanswered_size += entry->estimated_size;
            last_turn = entry->record->turn;
        }
    }
    return answered_size > 0 && unanswered_size > answered_size ? last_turn + 1 : 0;
}

const tb_record_t *tb_history_plan_room(const tb_history_t *history, const tb_model_t *model) {
    const tb_window_room_t room = room_for(history, model);
    const size_t keeps = tb_window_plan(&history->entries, history->submission.first_entry, &room);
    if (keeps == 0)
        return NULL;
    const uint64_t until = turn_after_oversized(history, history->entries.count - keeps);
    tb_record_t *record =
        tb_record_new(until ? TB_RECORD_DROPPED : TB_RECORD_WINDOW, history->latest_start->turn);
    if (until)
        record->dropped.until = until;
    else
        record->window_keeps = keeps;
    return record;
}

bool tb_history_can_shrink(const tb_history_t *history) {
    return tb_window_can_move(&history->entries, history->submission.first_entry);
}

const tb_record_t *tb_history_plan_drop(const tb_history_t *history, uint64_t turn) {
    tb_record_t *record = tb_record_new(TB_RECORD_DROPPED, turn);
    /* If dropping one submission has not helped, the cause is in what an earlier one left. */
    record->dropped.since = history->drops > 0 ? 0 : history->submission.turn;
    return record;
}

void tb_history_render(const tb_history_t *history, tb_pool_t *pool, tb_assignment_t *out) {
    const tb_render_input_t input = {
        .entries = &history->entries,
        .prompt = latest_prompt(history),
        .has_left_out_messages = history->entries.window > 0 || history->has_freed_entries,
        .has_several_agents = history->has_several_agents,
    };
    tb_render(pool, &input, out);
}

size_t tb_history_request_size(const tb_history_t *history) {
    return tb_estimate_prompt_size(latest_prompt(history)) + history->window_size;
}

tb_token_ratio_t tb_history_token_ratio(const tb_history_t *history) {
    return history->token_ratio;
}
