/* Every member of the history must be here. The simulation compares a history that came from a
 * point with a replayed one byte by byte (t/sim/same_history.c), and fails if one is not. */
#include "conversation/history_point.h"

#include "conversation/history_state.h"
#include "conversation/refusals_state.h"

#define MEMBER(member) TB_POINT_MEMBER(codec, member)

static void code_prompt(tb_point_codec_t *codec, tb_prompt_records_t *prompt) {
    tb_point_record(codec, &prompt->system, TB_RECORD_SYSTEM);
    tb_point_record(codec, &prompt->tools, TB_RECORD_TOOLS);
}

/* ---- Messages ---- */

static void code_entries(tb_point_codec_t *codec, tb_history_t *history) {
    tb_entries_t *entries = &history->entries;
    const size_t count = tb_point_count(codec, entries->count);
    for (size_t i = 0; i < count; i++) {
        const tb_record_t *record = codec->is_reading ? NULL : entries->items[i].record;
        tb_point_record(codec, &record, TB_RECORD_MESSAGE);
        if (!tb_point_require(codec, record != NULL))
            return;
        if (codec->is_reading) {
            entries->items = tb_grow(entries->items, i, &history->capacity, sizeof(tb_entry_t));
            entries->items[entries->count++] = tb_entry_of(record, 0);
        }
        tb_entry_t *entry = &entries->items[i];
        MEMBER(entry->number);
        MEMBER(entry->ended_a_request);
        MEMBER(entry->is_note);
        MEMBER(entry->made_by);
        MEMBER(entry->refused_by);
        MEMBER(entry->taken_by);
        MEMBER(entry->hidden_from);
        MEMBER(entry->is_oversized);
    }
    MEMBER(entries->window);
}

/* The router's answers are left out, since they come from the router's log. */
static void code_outcomes(tb_point_codec_t *codec, tb_outcomes_t *outcomes) {
    const size_t count = tb_point_count(codec, outcomes->count);
    for (size_t i = 0; i < count && tb_point_require(codec, i < TB_REQUEST_IDS_KEPT); i++) {
        tb_outcome_t outcome = codec->is_reading ? (tb_outcome_t){0} : outcomes->items[i];
        if (tb_turn_routes(outcome.start))
            outcome.answer = NULL;
        tb_point_record(codec, &outcome.start, TB_RECORD_TURN);
        if (!tb_point_require(codec, outcome.start != NULL))
            return;
        tb_point_record(codec, &outcome.answer, TB_RECORD_MESSAGE);
        MEMBER(outcome.messages_turn);
        if (codec->is_reading)
            tb_outcomes_append(outcomes, &outcome);
    }
}

void tb_history_name_router_lines(const tb_history_t *history, tb_point_codec_t *codec) {
    for (size_t i = 0; i < history->outcomes->count; i++) {
        const tb_outcome_t *outcome = &history->outcomes->items[i];
        if (outcome->answer && tb_turn_routes(outcome->start))
            tb_point_name_line(codec, outcome->answer->origin.line);
    }
    tb_point_name_line(codec, history->router.answer_line);
}

/* ---- Refusals ---- */

static void code_recovery(tb_point_codec_t *codec, tb_recovery_t *recovery) {
    MEMBER(recovery->next);
    MEMBER(recovery->known);
    MEMBER(recovery->spares_submission);
    MEMBER(recovery->is_worth_retrying);
    MEMBER(recovery->working);
    MEMBER(recovery->step);
    MEMBER(recovery->failures);
    MEMBER(recovery->failures_before_bare);
    MEMBER(recovery->follows_content_refusals);
}

/* All but the prompts. */
static void code_cutbacks(tb_point_codec_t *codec, tb_model_cutbacks_t *cutbacks) {
    MEMBER(cutbacks->lasting.cutbacks);
    MEMBER(cutbacks->lasting.model);
    MEMBER(cutbacks->lasting.first_entry);
    MEMBER(cutbacks->lasting.first_reasoning);
    MEMBER(cutbacks->lasting.until);
    MEMBER(cutbacks->lasting.has_hidden_entries);
    code_recovery(codec, &cutbacks->recovery);
    MEMBER(cutbacks->working_until);
    MEMBER(cutbacks->size_limit);
    MEMBER(cutbacks->context_tokens);
}

static void code_model(tb_point_codec_t *codec, tb_refusing_model_t *model) {
    tb_point_record(codec, &model->start, TB_RECORD_TURN);
    tb_point_require(codec, model->start != NULL);
    code_cutbacks(codec, &model->cutbacks);
    code_prompt(codec, &model->cutbacks.lasting.refused_prompt);
    code_prompt(codec, &model->cutbacks.lasting.earlier_prompt);
    MEMBER(model->doubt.is_saved);
    MEMBER(model->doubt.changes);
    MEMBER(model->doubt.was_refused_without_any);
    if (!model->doubt.is_saved)
        return;
    code_cutbacks(codec, &model->doubt.before);
    /* Only an answer changes the prompts, and it ends the doubt too. */
    model->doubt.before.lasting.refused_prompt = model->cutbacks.lasting.refused_prompt;
    model->doubt.before.lasting.earlier_prompt = model->cutbacks.lasting.earlier_prompt;
}

static void code_refusals(tb_point_codec_t *codec, tb_refusals_t *refusals) {
    const size_t count = tb_point_count(codec, refusals->count);
    for (size_t i = 0; i < count && tb_point_require(codec, i < TB_REFUSING_MODELS_MAX); i++) {
        if (codec->is_reading) {
            refusals->models =
                tb_grow(refusals->models, i, &refusals->capacity, sizeof(tb_refusing_model_t));
            refusals->models[refusals->count++] = (tb_refusing_model_t){0};
        }
        code_model(codec, &refusals->models[i]);
    }
    tb_point_record(codec, &refusals->start, TB_RECORD_TURN);
    const uint64_t model = tb_point_number(
        codec, refusals->model ? (uint64_t)(refusals->model - refusals->models) + 1 : 0);
    if (model > 0 && tb_point_require(codec, model <= refusals->count && refusals->start))
        refusals->model = &refusals->models[model - 1];
    MEMBER(refusals->plan.trial);
    MEMBER(refusals->plan.lasting);
    MEMBER(refusals->plan.keeps);
    MEMBER(refusals->plan.until);
    MEMBER(refusals->has_plan);
    MEMBER(refusals->is_worth_retrying);
}

/* ---- The whole ---- */

static void code_turns(tb_point_codec_t *codec, tb_history_t *history) {
    MEMBER(history->last_turn);
    tb_point_record(codec, &history->latest_start, TB_RECORD_TURN);
    tb_point_record(codec, &history->model_start, TB_RECORD_TURN);
    tb_point_record(codec, &history->answered_start, TB_RECORD_TURN);
    MEMBER(history->latest_marked_entry);
    MEMBER(history->is_on_fallback);
    MEMBER(history->latest_has_failed);
    MEMBER(history->submission.turn);
    MEMBER(history->submission.messages_turn);
    MEMBER(history->submission.first_entry);
    MEMBER(history->submission.window_before);
    code_prompt(codec, &history->submission.prompt_before);
    tb_point_records(codec, &history->pending, TB_RECORD_OTHER);
    MEMBER(history->missing_messages);
}

/* Whatever is used as a position must be one. */
static bool is_sound(const tb_history_t *history) {
    const size_t count = history->entries.count, last = count > 0 ? count - 1 : 0;
    return history->entries.window <= last && history->submission.window_before <= last &&
           history->answered <= count &&
           (history->submission.turn == 0 || history->submission.first_entry <= count) &&
           (history->pending.count == 0 || history->pending.items[0]->type == TB_RECORD_TURN);
}

void tb_history_point(tb_history_t *history, tb_point_codec_t *codec) {
    code_entries(codec, history);
    MEMBER(history->last_entry_number);
    MEMBER(history->answered);
    MEMBER(history->has_freed_entries);
    code_turns(codec, history);
    code_outcomes(codec, history->outcomes);
    code_prompt(codec, &history->prompt);
    code_prompt(codec, &history->answered_prompt);
    code_prompt(codec, &history->router.prompt);
    tb_point_record(codec, &history->first_named_answer, TB_RECORD_MESSAGE);
    MEMBER(history->has_several_agents);
    MEMBER(history->window_size);
    MEMBER(history->token_ratio.size);
    MEMBER(history->token_ratio.tokens);
    tb_point_record(codec, &history->measured.start, TB_RECORD_TURN);
    MEMBER(history->measured.size);
    code_refusals(codec, history->refusals);
    tb_point_records(codec, &history->cancelled_calls, TB_RECORD_MESSAGE);
    tb_point_require(codec, is_sound(history));
}
