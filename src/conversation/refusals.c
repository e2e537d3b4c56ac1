#include "conversation/refusals.h"

#include "conversation/refusals_state.h"
#include "history/options_json.h"

#include <stdlib.h>

/* Halving alone could take more turns to find a window that fits than recovery.h allows. */
#define FAILURES_BEFORE_SMALLEST_WINDOW 5
/* Otherwise an agent that changes its options on every turn would never get to a trial. */
#define OPTION_CHANGES_MAX 2

tb_refusals_t *tb_refusals_new(void) {
    return tb_alloc(sizeof(tb_refusals_t));
}

static void forget(tb_refusing_model_t *model) {
    tb_record_free(model->start);
    tb_prompt_set(&model->cutbacks.lasting.refused_prompt, (tb_prompt_records_t){0});
    tb_prompt_set(&model->cutbacks.lasting.earlier_prompt, (tb_prompt_records_t){0});
}

void tb_refusals_clear(tb_refusals_t *refusals) {
    for (size_t i = 0; i < refusals->count; i++)
        forget(&refusals->models[i]);
    free(refusals->models);
    tb_record_free(refusals->start);
    *refusals = (tb_refusals_t){0};
}

void tb_refusals_free(tb_refusals_t *refusals) {
    tb_refusals_clear(refusals);
    free(refusals);
}

size_t tb_refusals_bytes(const tb_refusals_t *refusals) {
    size_t bytes = refusals->capacity * sizeof(tb_refusing_model_t);
    for (size_t i = 0; i < refusals->count; i++) {
        const tb_view_spec_t *lasting = &refusals->models[i].cutbacks.lasting;
        bytes += tb_estimate_prompt_size(lasting->refused_prompt) +
                 tb_estimate_prompt_size(lasting->earlier_prompt);
    }
    return bytes;
}

/* ---- Options ---- */

static void note_refused_options(tb_refusing_model_t *model) {
    tb_options_doubt_t *doubt = &model->doubt;
    if (!model->start->start.options) {
        doubt->was_refused_without_any = true;
    } else if (!doubt->is_saved) {
        doubt->is_saved = true;
        doubt->before = model->cutbacks;
    }
}

static bool has_same_options(const tb_record_t *a, const tb_record_t *b) {
    tb_pool_t *pool = tb_pool_new();
    const bool same =
        tb_str_eq(tb_options_text(pool, a->start.options), tb_options_text(pool, b->start.options));
    tb_pool_free(pool);
    return same;
}

static void take_back_refusals(tb_refusing_model_t *model, const tb_record_t *next_start) {
    tb_options_doubt_t *doubt = &model->doubt;
    if (!doubt->is_saved || doubt->was_refused_without_any ||
        (next_start->start.options && doubt->changes >= OPTION_CHANGES_MAX) ||
        has_same_options(model->start, next_start))
        return;
    model->cutbacks = doubt->before; /* Only an answer changes the prompts. */
    doubt->is_saved = false;
    doubt->changes++;
}

/* ---- Models ---- */

void tb_refusals_begin_turn(tb_refusals_t *refusals, const tb_record_t *start) {
    tb_record_replace(&refusals->start, start);
    refusals->plan = (tb_cutback_plan_t){0};
    refusals->has_plan = refusals->is_worth_retrying = false;
    refusals->model = NULL;
    for (size_t i = 0; i < refusals->count; i++) {
        tb_refusing_model_t *model = &refusals->models[i];
        if (tb_str_eq(model->start->start.model, start->start.model) &&
            tb_turn_routes(model->start) == tb_turn_routes(start)) {
            take_back_refusals(model, start);
            tb_record_replace(&model->start, start);
            refusals->model = model;
        }
    }
}

static size_t make_room(tb_refusals_t *refusals, tb_entries_t *entries) {
    if (refusals->count < TB_REFUSING_MODELS_MAX) {
        refusals->models = tb_grow(refusals->models, refusals->count, &refusals->capacity,
                                   sizeof(tb_refusing_model_t));
        return refusals->count++;
    }
    size_t oldest = 0;
    for (size_t i = 1; i < refusals->count; i++)
        if (refusals->models[i].start->turn < refusals->models[oldest].start->turn)
            oldest = i;
    const tb_model_set_t others = (tb_model_set_t)~refusals->models[oldest].cutbacks.lasting.model;
    for (size_t i = 0; i < entries->count; i++) {
        entries->items[i].refused_by &= others;
        entries->items[i].taken_by &= others;
        entries->items[i].hidden_from &= others;
    }
    forget(&refusals->models[oldest]);
    return oldest;
}

/* Those of the latest turn's model, which is added if it is new. */
static tb_model_cutbacks_t *own_cutbacks(tb_refusals_t *refusals, const tb_view_source_t *source) {
    if (!refusals->model) {
        const size_t at = make_room(refusals, source->entries);
        refusals->model = &refusals->models[at];
        *refusals->model = (tb_refusing_model_t){
            tb_record_hold(refusals->start), .cutbacks.lasting.model = (tb_model_set_t)(1U << at)};
        tb_prompt_set(&refusals->model->cutbacks.lasting.earlier_prompt, source->answered_prompt);
    }
    return &refusals->model->cutbacks;
}

/* ---- The latest turn's request ---- */

bool tb_refusals_plan(const tb_refusals_t *refusals, const tb_view_source_t *source,
                      const tb_window_room_t *room, tb_cutback_plan_t *plan) {
    static const tb_model_cutbacks_t none;
    if (refusals->has_plan || !(refusals->model || room->is_fallback))
        return false;
    *plan = tb_cutback_plan(refusals->model ? &refusals->model->cutbacks : &none, source, room);
    return (plan->trial | plan->lasting) != 0;
}

void tb_refusals_apply_cutback(tb_refusals_t *refusals, const tb_view_source_t *source,
                               const tb_cutback_plan_t *plan) {
    if (!refusals->start)
        return;
    own_cutbacks(refusals, source);
    refusals->plan = *plan;
    refusals->has_plan = true;
}

static tb_view_spec_t spec_of(const tb_refusals_t *refusals, const tb_view_source_t *source) {
    if (!refusals->model)
        return (tb_view_spec_t){0};
    return tb_cutback_spec(&refusals->model->cutbacks.lasting, source, &refusals->plan);
}

tb_view_t tb_refusals_view(const tb_refusals_t *refusals, const tb_view_source_t *source,
                           tb_pool_t *pool) {
    const tb_view_spec_t spec = spec_of(refusals, source);
    return tb_view_make(pool, source, &spec);
}

bool tb_refusals_knows_model(const tb_refusals_t *refusals) {
    return refusals->model != NULL;
}

bool tb_refusals_may_blame_submission(const tb_refusals_t *refusals,
                                      const tb_view_source_t *source) {
    return !refusals->model ||
           (refusals->plan.until <= source->submission_turn &&
            !tb_recovery_suspects_earlier(&refusals->model->cutbacks.recovery,
                                          source->turn != source->submission_turn));
}

bool tb_refusals_is_worth_retrying(const tb_refusals_t *refusals) {
    return refusals->is_worth_retrying;
}

/* ---- Failures ---- */

static tb_refusal_weight_t weight_of(const tb_record_t *ending) {
    const tb_turn_error_t *error = &ending->ending.error;
    if (ending->type != TB_RECORD_FAILED || error->origin == TB_FROM_TIGHTBEAM)
        return TB_NO_REFUSAL;
    if (error->kind == TB_ERROR_INPUT)
        return TB_CONTENT_REFUSAL;
    if (error->kind == TB_ERROR_TOO_LONG || error->kind == TB_ERROR_THINKING || error->remedy)
        return TB_CLEAR_REFUSAL;
    if (ending->ending.is_unsent)
        return TB_NO_REFUSAL;
    switch (error->code) {
    case 401:
    case 402:
    case 408:
        return TB_NO_REFUSAL;
    case 429:
    case 500:
        return error->retry_after_ms > 0 && !error->has_waited ? TB_NO_REFUSAL
                                                               : TB_POSSIBLE_REFUSAL;
    default:
        if (error->code / 100 != 4)
            return TB_NO_REFUSAL;
        return error->kind == TB_ERROR_CONFIG ? TB_POSSIBLE_REFUSAL
               : error->has_begun             ? TB_MODEL_SLIP
                                              : TB_CLEAR_REFUSAL;
    }
}

static bool has_reasoning(const tb_view_t *view) {
    const tb_entries_t *entries = &view->entries;
    for (size_t i = tb_entries_find(entries, view->first_reasoning); i < entries->count; i++)
        if (i >= entries->window && tb_entry_message(&entries->items[i])->provider_state.len > 0)
            return true;
    return false;
}

static void note_refusal(tb_model_cutbacks_t *model, const tb_view_source_t *source,
                         const tb_view_t *sent, const tb_record_t *ending) {
    const tb_turn_error_t *error = &ending->ending.error;
    const tb_entries_t *entries = source->entries;
    const tb_cutbacks_t useful = tb_cutbacks_useful(model, source);
    const bool was_smallest = !tb_window_can_move(
        &sent->entries, tb_entries_find(&sent->entries, source->submission_entry));
    if (error->kind == TB_ERROR_TOO_LONG) {
        tb_recovery_refused_for(&model->recovery, 0);
        model->size_limit =
            model->recovery.failures < FAILURES_BEFORE_SMALLEST_WINDOW ? sent->size / 2 + 1 : 1;
    } else if (error->kind == TB_ERROR_THINKING && has_reasoning(sent)) {
        model->lasting.first_reasoning = entries->items[entries->count - 1].number + 1;
        tb_recovery_refused_for(&model->recovery, error->remedy & useful);
    } else if (error->remedy & useful) {
        tb_recovery_refused_for(&model->recovery, error->remedy & useful);
    } else if (error->kind == TB_ERROR_INPUT && model->size_limit > 0 && was_smallest &&
               !(useful & TB_EARLIER_PROMPT)) {
        /* The new messages were too long, which explains every failure since they came. */
        model->recovery = (tb_recovery_t){.known = model->recovery.known};
    } else {
        tb_recovery_refused(&model->recovery, weight_of(ending), useful);
    }
    /* The window had to shrink only for messages that are now removed, or it shrank in vain. */
    if (error->kind == TB_ERROR_INPUT || was_smallest)
        model->size_limit = 0;
    for (size_t i = tb_entries_find(entries, source->last_answer + 1); i < entries->count; i++)
        entries->items[i].refused_by |= model->lasting.model;
}

void tb_refusals_note_failure(tb_refusals_t *refusals, const tb_view_source_t *source,
                              const tb_record_t *ending, uint64_t context_tokens) {
    if (refusals->start && weight_of(ending) != TB_NO_REFUSAL) {
        tb_model_cutbacks_t *model = own_cutbacks(refusals, source);
        tb_pool_t *pool = tb_pool_new();
        const tb_view_t sent = tb_refusals_view(refusals, source, pool);
        note_refused_options(refusals->model);
        note_refusal(model, source, &sent, ending);
        tb_pool_free(pool);
        refusals->is_worth_retrying =
            model->recovery.is_worth_retrying && ending->ending.error.kind != TB_ERROR_INPUT;
        if (context_tokens > 0)
            model->context_tokens = context_tokens;
    }
    refusals->plan = (tb_cutback_plan_t){0};
}

/* ---- Answers ---- */

/* Records, in each suspect within the window, whether the answered request had it. */
static void mark_suspects(const tb_view_source_t *source, const tb_view_spec_t *sent,
                          tb_cutbacks_t lasting) {
    tb_entries_t *entries = source->entries;
    for (size_t i = entries->window; i < entries->count; i++) {
        tb_entry_t *entry = &entries->items[i];
        if (!tb_view_is_suspect(source, entry, sent->model))
            continue;
        if (entry->record->turn >= sent->until) {
            entry->refused_by &= (tb_model_set_t)~sent->model;
            entry->taken_by |= sent->model;
            continue;
        }
        entry->refused_by |= sent->model;
        if (lasting & (TB_NO_UNANSWERED | TB_NO_OVERSIZED)) {
            entry->hidden_from |= sent->model;
            entry->is_oversized = lasting & TB_NO_OVERSIZED;
        }
    }
}

static void make_last(tb_view_spec_t *lasting, const tb_view_spec_t *sent, tb_cutbacks_t cutbacks) {
    lasting->cutbacks |= cutbacks & TB_REMEDIES;
    lasting->has_hidden_entries |= (cutbacks & (TB_NO_UNANSWERED | TB_NO_OVERSIZED)) != 0;
    if (cutbacks & (TB_TRIAL_WINDOWS | TB_FITTING_WINDOW)) {
        lasting->first_entry = sent->first_entry;
        lasting->cutbacks = (lasting->cutbacks & TB_REMEDIES) | (cutbacks & TB_TRIAL_WINDOWS);
    }
    if (cutbacks & TB_EARLIER_SYSTEM)
        tb_record_replace(&lasting->refused_prompt.system, sent->refused_prompt.system);
    if (cutbacks & TB_EARLIER_TOOLS)
        tb_record_replace(&lasting->refused_prompt.tools, sent->refused_prompt.tools);
}

uint64_t tb_refusals_note_answer(tb_refusals_t *refusals, const tb_view_source_t *source) {
    if (!refusals->model)
        return 0;
    tb_model_cutbacks_t *model = &refusals->model->cutbacks;
    const tb_cutback_plan_t plan = refusals->plan;
    const tb_view_spec_t sent = spec_of(refusals, source);
    const uint64_t first_entry_before = model->lasting.first_entry;
    if (refusals->has_plan || model->recovery.working != 0 || model->recovery.failures > 0 ||
        refusals->model->doubt.changes > 0)
        mark_suspects(source, &sent, plan.lasting);
    refusals->model->doubt = (tb_options_doubt_t){0};
    make_last(&model->lasting, &sent, plan.lasting);
    tb_prompt_set(&model->lasting.earlier_prompt, tb_view_prompt(source, &sent));
    tb_recovery_answered(&model->recovery, plan.trial);
    model->working_until = plan.until;
    model->size_limit = 0;
    refusals->plan = (tb_cutback_plan_t){0};
    refusals->has_plan = false;
    return model->lasting.first_entry != first_entry_before ? model->lasting.first_entry : 0;
}
