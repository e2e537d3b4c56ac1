#include "conversation/cutback_plan.h"

tb_view_spec_t tb_cutback_spec(const tb_view_spec_t *lasting, const tb_view_source_t *source,
                               const tb_cutback_plan_t *plan) {
    const tb_entries_t *entries = source->entries;
    const tb_cutbacks_t cutbacks = plan->trial | plan->lasting;
    tb_view_spec_t spec = *lasting;
    if (plan->keeps > 0 && plan->keeps < entries->count) {
        spec.first_entry = entries->items[entries->count - plan->keeps].number;
        spec.cutbacks &= ~TB_TRIAL_WINDOWS; /* The newest move gives the reason. */
    }
    spec.cutbacks |= cutbacks;
    spec.until = plan->until;
    if (cutbacks & TB_EARLIER_SYSTEM)
        spec.refused_prompt.system = source->prompt.system;
    if (cutbacks & TB_EARLIER_TOOLS)
        spec.refused_prompt.tools = source->prompt.tools;
    return spec;
}

/* A plan while it is being made. */
typedef struct {
    tb_pool_t *pool;
    const tb_model_cutbacks_t *model;
    const tb_view_source_t *source;
    tb_cutback_plan_t plan;
} planner_t;

static tb_view_t view_so_far(const planner_t *planner) {
    const tb_view_spec_t spec =
        tb_cutback_spec(&planner->model->lasting, planner->source, &planner->plan);
    return tb_view_make(planner->pool, planner->source, &spec);
}

/* The index of the view's oldest suspect, or the count of its entries. */
static size_t first_suspect(const planner_t *planner, const tb_view_t *view) {
    size_t at = view->entries.window;
    while (at < view->entries.count &&
           !tb_view_is_suspect(planner->source, &view->entries.items[at],
                               planner->model->lasting.model))
        at++;
    return at;
}

/* Turns a count of the view's newest entries into one of the history's. */
static size_t keeps_in_history(const planner_t *planner, const tb_view_t *view, size_t keeps) {
    const tb_entries_t *all = planner->source->entries;
    if (keeps == 0)
        return 0;
    return all->count -
           tb_entries_find(all, view->entries.items[view->entries.count - keeps].number);
}

/* How many messages a window on trial keeps, or 0 if it cannot move. It keeps every suspect.
 * Otherwise it could help by passing a bad message, and the history before that would be lost. */
static size_t plan_trial_window(const planner_t *planner, tb_cutbacks_t window) {
    const tb_view_t view = view_so_far(planner);
    const size_t share = window & TB_SMALLEST_WINDOW ? 0
                         : window & TB_EIGHTH_WINDOW ? view.size / 8
                                                     : view.size / 2;
    const tb_window_room_t room = {.size_limit = share + 1};
    return keeps_in_history(planner, &view,
                            tb_window_plan(&view.entries, first_suspect(planner, &view), &room));
}

static size_t plan_fitting_window(const planner_t *planner, const tb_view_t *view,
                                  tb_window_room_t room) {
    room.size_limit = planner->model->size_limit;
    if (room.context_tokens == 0)
        room.context_tokens = planner->model->context_tokens;
    else if (!room.is_fallback)
        room.context_tokens = 0; /* The shared window fits already. */
    room.prompt_size = tb_estimate_prompt_size(view->prompt);
    const size_t newest = tb_entries_find(&view->entries, planner->source->submission_entry);
    return tb_window_plan(&view->entries, newest, &room);
}

/* After "too long", or where the size of the context has been learned. */
static void make_it_fit(planner_t *planner, const tb_window_room_t *room) {
    const tb_view_source_t *source = planner->source;
    tb_view_t view = view_so_far(planner);
    size_t keeps = plan_fitting_window(planner, &view, *room);
    const uint64_t until =
        keeps == 0 || planner->plan.until > 0
            ? 0
            : tb_window_passes_oversized(&view.entries, view.entries.count - keeps,
                                         source->last_answer, source->submission_turn);
    if (until > 0) {
        planner->plan.lasting |= TB_NO_OVERSIZED;
        planner->plan.until = until;
        view = view_so_far(planner);
        keeps = plan_fitting_window(planner, &view, *room);
    }
    planner->plan.keeps = keeps_in_history(planner, &view, keeps);
    planner->plan.lasting |= keeps > 0 ? TB_FITTING_WINDOW : 0;
}

static void try_without_unanswered(planner_t *planner) {
    const tb_recovery_t *recovery = &planner->model->recovery;
    const uint64_t until = recovery->working             ? planner->model->working_until
                           : recovery->spares_submission ? planner->source->submission_turn
                                                         : planner->source->turn;
    const tb_view_t view = view_so_far(planner);
    const size_t at = first_suspect(planner, &view);
    if (at < view.entries.count && view.entries.items[at].record->turn < until) {
        planner->plan.trial |= TB_NO_UNANSWERED;
        planner->plan.until = until;
    }
}

static void try_shorter_window(planner_t *planner, tb_cutbacks_t window) {
    const size_t keeps = plan_trial_window(planner, window);
    if (keeps == 0)
        return;
    planner->plan.trial |= window;
    planner->plan.lasting &= ~TB_FITTING_WINDOW;
    planner->plan.keeps = keeps;
}

/* The cutbacks that would change the view, among those that choose no messages. */
static tb_cutbacks_t useful_in_view(const planner_t *planner, const tb_view_t *view) {
    tb_cutbacks_t useful = TB_PLAIN_CUTBACKS | tb_view_media(view, 0);
    const tb_prompt_records_t earlier = planner->model->lasting.earlier_prompt;
    if (view->prompt.tools && view->prompt.tools != earlier.tools && !planner->source->needs_tools)
        useful |= TB_EARLIER_TOOLS;
    if (view->prompt.system && view->prompt.system != earlier.system)
        useful |= TB_EARLIER_SYSTEM;
    return useful & ~(view->cutbacks & TB_REMEDIES);
}

tb_cutback_plan_t tb_cutback_plan(const tb_model_cutbacks_t *model, const tb_view_source_t *source,
                                  const tb_window_room_t *room) {
    const tb_recovery_t *recovery = &model->recovery;
    planner_t planner = {tb_pool_new(), model, source, {.lasting = recovery->known}};
    tb_cutback_plan_t *plan = &planner.plan;
    const tb_view_t view = view_so_far(&planner);
    plan->trial = recovery->next & useful_in_view(&planner, &view);
    /* These last already. They are logged again, so that each new image or PDF gets a notice. */
    plan->lasting |= view.cutbacks & tb_view_media(&view, source->submission_entry);
    if (recovery->next & TB_NO_UNANSWERED)
        try_without_unanswered(&planner);
    if (model->size_limit > 0 || model->context_tokens > 0 || room->is_fallback)
        make_it_fit(&planner, room);
    if (recovery->next & TB_TRIAL_WINDOWS)
        try_shorter_window(&planner, recovery->next & TB_TRIAL_WINDOWS);
    if (tb_recovery_would_prove(recovery, plan->trial)) {
        plan->lasting |= plan->trial;
        plan->trial = 0;
    }
    tb_pool_free(planner.pool);
    return *plan;
}

tb_cutbacks_t tb_cutbacks_useful(const tb_model_cutbacks_t *model, const tb_view_source_t *source) {
    const planner_t planner = {tb_pool_new(), model, source, {.lasting = model->recovery.known}};
    const tb_view_t view = view_so_far(&planner);
    tb_cutbacks_t useful = useful_in_view(&planner, &view);
    const size_t half = plan_trial_window(&planner, TB_HALF_WINDOW);
    if (half > 0)
        useful |= TB_HALF_WINDOW;
    if (plan_trial_window(&planner, TB_SMALLEST_WINDOW) < half)
        useful |= TB_SMALLEST_WINDOW;
    if (first_suspect(&planner, &view) < view.entries.count)
        useful |= TB_NO_UNANSWERED;
    tb_pool_free(planner.pool);
    return useful;
}
