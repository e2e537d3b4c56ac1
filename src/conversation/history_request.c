/* The latest turn's request to its model: what it has, how it is cut to fit, and what a refusal of
 * it means. */
#include "conversation/history_state.h"
#include "conversation/render.h"
#include "conversation/window.h"

/* The prompt that the latest turn asks for. */
static tb_prompt_records_t latest_prompt(const tb_history_t *history) {
    if (!tb_turn_routes(history->latest_start))
        return history->prompt;
    const tb_prompt_records_t *own = &history->router.prompt;
    return (tb_prompt_records_t){own->system ? own->system : history->prompt.system, own->tools};
}

static const tb_options_t *latest_options(const tb_history_t *history) {
    static const tb_options_t none;
    const tb_record_t *start = history->latest_start;
    return start && start->start.options ? start->start.options : &none;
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

tb_view_source_t tb_history_view_source(const tb_history_t *history) {
    const tb_entries_t *entries = &history->entries;
    const size_t first = history->submission.first_entry;
    return (tb_view_source_t){
        .entries = (tb_entries_t *)entries,
        .last_answer = history->answered ? entries->items[history->answered - 1].number : 0,
        .window_size = history->window_size,
        .has_freed_entries = history->has_freed_entries,
        .prompt = latest_prompt(history),
        .answered_prompt = answered_prompt_of_latest_model(history),
        .model_name = history->latest_start ? history->latest_start->start.model : TB_STR(""),
        .needs_tools = tb_options_force_call(latest_options(history)),
        .turn = history->last_turn,
        .submission_turn = history->submission.turn,
        .submission_entry = first < entries->count ? entries->items[first].number : UINT64_MAX,
    };
}

/* The latest turn's request. */
static tb_view_t latest_view(const tb_history_t *history, tb_pool_t *pool) {
    const tb_view_source_t source = tb_history_view_source(history);
    return tb_refusals_view(history->refusals, &source, pool);
}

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

/* A turn can lower the model's limit, and not raise it. Only the Job knows whether the model
 * reasons, so the larger of the two defaults is assumed. */
static uint32_t answer_tokens(const tb_options_t *options, const tb_model_t *model) {
    if (options->max_tokens > 0 && (!model->max_tokens || options->max_tokens < model->max_tokens))
        return options->max_tokens;
    return model->max_tokens ? model->max_tokens : TB_MAX_TOKENS_WITH_REASONING;
}

const tb_record_t *tb_history_plan_request(const tb_history_t *history, const tb_model_t *model) {
    const tb_view_source_t source = tb_history_view_source(history);
    const tb_window_room_t room = {
        .context_tokens = model->context_tokens,
        .answer_tokens = answer_tokens(latest_options(history), model),
        .prompt_size = tb_estimate_prompt_size(source.prompt) + latest_options(history)->schema.len,
        .ratio = history->token_ratio,
        .is_fallback = history->is_on_fallback,
    };
    tb_window_room_t shared_room = room;
    if (room.is_fallback)
        shared_room.context_tokens = 0;
    const tb_record_t *window = plan_window(history, &source, &shared_room);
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

/* Whether the options take more of the context than the messages do. */
static bool are_options_longer(const tb_history_t *history) {
    const tb_options_t *options = latest_options(history);
    const tb_token_ratio_t ratio = history->token_ratio;
    return options->max_tokens + tb_estimate_tokens(ratio, options->schema.len) >
           tb_estimate_tokens(ratio, tb_history_request_size(history));
}

tb_error_kind_t tb_history_judge_refusal(const tb_history_t *history,
                                         const tb_turn_error_t *error) {
    if (error->kind != TB_ERROR_TOO_LONG && error->kind != TB_ERROR_INPUT)
        return error->kind;
    const tb_view_source_t source = tb_history_view_source(history);
    tb_pool_t *pool = tb_pool_new();
    const tb_view_t sent = latest_view(history, pool);
    const size_t first_new = tb_entries_find(&sent.entries, source.submission_entry);
    const bool can_shrink = tb_window_can_move(&sent.entries, first_new);
    const bool has_cause =
        error->remedy & TB_NO_MEDIA
            ? (error->remedy & tb_view_media(&sent, source.submission_entry)) != 0
            : first_new < sent.entries.count ||
                  !tb_prompt_is_same(sent.prompt, history->submission.prompt_before);
    tb_pool_free(pool);
    if (error->kind == TB_ERROR_TOO_LONG && can_shrink)
        return TB_ERROR_TOO_LONG;
    if (error->kind == TB_ERROR_TOO_LONG &&
        (has_answered_larger_request(history) || are_options_longer(history)))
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
    out->options = *latest_options(history);
}

bool tb_history_sends_new_pdfs(const tb_history_t *history) {
    tb_pool_t *pool = tb_pool_new();
    const tb_view_t view = latest_view(history, pool);
    const tb_cutbacks_t media =
        tb_view_media(&view, tb_history_view_source(history).submission_entry);
    tb_pool_free(pool);
    return media & ~view.cutbacks & TB_NO_PDFS;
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
