/* A turn's attempts: on the model that it names, and then on that model's fallbacks. */
#include "core/utf8.h"
#include "history/limits.h"
#include "turn/ending.h"
#include "turn/turn_state.h"

/* ---- Budgets, outside of an attempt ---- */

static tb_bill_t *new_bill(const tb_turn_t *turn, const char *model_name) {
    const tb_turns_deps_t *deps = &turn->turns->deps;
    return tb_bill_new(deps->host, deps->ledger, tb_turn_client(turn), model_name);
}

void tb_turn_drop_early_bill(tb_turn_t *turn) {
    tb_bill_free(turn->early_bill);
    turn->early_bill = NULL;
}

/* UNPRICED too while the model's Job has not told its profile. */
static tb_bill_status_t ask_budget(const tb_turn_t *turn, tb_bill_t *bill, const char *model_name) {
    if (!tb_bill_has_budget(bill))
        return TB_BILL_APPROVED;
    const tb_model_t *model = tb_conf_model(tb_turn_conf(turn), tb_str(model_name));
    const tb_job_profile_t *profile =
        tb_dispatcher_profile(turn->turns->deps.dispatcher, model_name);
    if (!model || !profile)
        return TB_BILL_UNPRICED;
    tb_pool_t *pool = tb_pool_new();
    tb_assignment_t request = {.assumed = profile};
    turn->kind->source.render(turn->content, pool, &request);
    const tb_traffic_t traffic = turn->kind->source.measure(turn->content);
    const tb_bill_status_t status =
        tb_bill_approve(bill, model, profile, &request, &traffic, &(tb_turn_error_t){0});
    tb_pool_free(pool);
    return status;
}

void tb_turn_reserve_early(tb_turn_t *turn) {
    tb_turn_drop_early_bill(turn);
    turn->early_bill = new_bill(turn, tb_turn_model(turn));
    /* The attempt asks again, and acts on the answer. */
    ask_budget(turn, turn->early_bill, tb_turn_model(turn));
}

static bool has_model_spent_budget(const tb_turn_t *turn, const char *model_name) {
    const tb_model_t *model = tb_conf_model(tb_turn_conf(turn), tb_str(model_name));
    return model && !tb_budget_allows(turn->turns->deps.budgets, model, &(tb_budget_refusal_t){0});
}

/* Whether the budgets would let the model that the turn names take it, once that is back. Where its
 * price is not known, a fallback's refusal for the client's budget is taken to hold for it too. */
static bool could_afford_named_model(const tb_turn_t *turn, const tb_turn_error_t *refusal) {
    const char *named_model = turn->fallbacks.named_model;
    if (has_model_spent_budget(turn, named_model))
        return false;
    tb_bill_t *bill = new_bill(turn, named_model);
    const tb_bill_status_t status = ask_budget(turn, bill, named_model);
    tb_bill_free(bill);
    if (status == TB_BILL_UNPRICED)
        return refusal->code != 429 || has_model_spent_budget(turn, tb_turn_model(turn));
    return status != TB_BILL_REFUSED;
}

/* ---- Running ---- */

static bool is_part_of_answer(const tb_event_t *event) {
    if (event->type == TB_EVENT_RELAY_DATA)
        return event->data.text.len > 0 || event->data.call_count > 0;
    return event->type != TB_EVENT_RELAY_CHANGES && event->type != TB_EVENT_RELAY_HEAD;
}

static void on_attempt_delta(void *owner, const tb_event_t *event) {
    tb_turn_t *turn = owner;
    if (!turn->has_streamed && is_part_of_answer(event)) {
        tb_totals_count_first_delta(turn->turns->totals, tb_turn_model(turn), tb_turn_age(turn));
        tb_span_note_first_delta(turn->span, tb_turn_age(turn));
        turn->has_streamed = true;
    }
    turn->kind->delta(turn->content, event);
}

/* The fallback's own error would tell the agent to give up, or to change a request that is fine for
 * the model that it named. */
static void report_as_outage(const tb_fallbacks_t *fallbacks, tb_record_t *failed) {
    const tb_str_t cause = tb_pool_printf(
        failed->pool,
        "model \"%s\" is down, so try again later; its fallback \"%s\" cannot take this turn: %.*s",
        fallbacks->named_model, fallbacks->model, TB_FMT(failed->ending.error.message));
    tb_turn_error_t *error = &failed->ending.error;
    error->code = 503;
    error->kind = TB_ERROR_OTHER;
    error->message = tb_utf8_cut(cause, TB_ERROR_TEXT_MAX);
    error->retry_after_ms = 0;
}

/* Takes over `failed`, which becomes the turn's ending unless another model is to be tried. */
static void fall_back_or_end(tb_turn_t *turn, tb_record_t *failed) {
    tb_turn_drop_early_bill(turn);
    const tb_fallbacks_t before = turn->fallbacks;
    if (!tb_fallbacks_may_help(&before, &failed->ending.error) ||
        !turn->kind->may_fall_back(turn->content) ||
        !tb_fallbacks_advance(&turn->fallbacks, tb_turn_conf(turn))) {
        if (tb_fallbacks_cannot_serve(&before, &failed->ending.error) &&
            could_afford_named_model(turn, &failed->ending.error))
            report_as_outage(&before, failed);
        tb_turn_end(turn, failed);
        return;
    }
    turn->fallback = tb_ending_to_fallback(failed, before.model, tb_turn_model(turn),
                                           turn->kind->api == TB_API_HTTP);
    tb_record_free(failed);
    tb_log_fallback(turn->turns->deps.host, turn->place.conversation_name, turn->fallback);
    tb_totals_count_fallback(turn->turns->totals, turn->fallback);
    tb_span_note_fallback(turn->span, turn->fallback, tb_turn_age(turn));
    if (turn->kind->forget_attempt)
        turn->kind->forget_attempt(turn->content);
    tb_turn_log_progress(turn);
}

void tb_turn_reject_model(tb_turn_t *turn, const tb_turn_error_t *error) {
    turn->state = RUNNING;
    fall_back_or_end(turn, tb_ending_failed(turn->start->turn, error));
}

static void on_attempt_ended(void *owner, tb_record_t *ending) {
    tb_turn_t *turn = owner;
    const bool has_failed = ending->type == TB_RECORD_FAILED;
    tb_fallbacks_note_ending(&turn->fallbacks, turn->turns->health,
                             has_failed ? &ending->ending.error : NULL);
    if (has_failed)
        fall_back_or_end(turn, ending);
    else
        tb_turn_end(turn, ending);
}

static void skip_model(tb_turn_t *turn) {
    tb_err_t cause;
    tb_err_set(&cause, "skipped, since it has failed at least %d times in a row",
               TB_FAILURES_BEFORE_SKIP);
    const tb_turn_error_t error = tb_own_error(503, TB_ERROR_OTHER, cause.text);
    tb_turn_reject_model(turn, &error);
}

static void start_attempt(tb_turn_t *turn) {
    static const tb_attempt_handlers_t handlers = {.delta = on_attempt_delta,
                                                   .ended = on_attempt_ended};
    const tb_turns_deps_t *deps = &turn->turns->deps;
    const tb_attempt_spec_t spec = {.model_name = tb_turn_model(turn),
                                    .conversation_name = turn->place.conversation_name,
                                    .answer_max = tb_turn_conf(turn)->max_stored_mib * TB_MIB,
                                    .start = turn->start,
                                    .bill = turn->early_bill ? turn->early_bill
                                                             : new_bill(turn, tb_turn_model(turn)),
                                    .source = &turn->kind->source,
                                    .content = turn->content,
                                    .handlers = &handlers,
                                    .owner = turn};
    turn->early_bill = NULL;
    if (turn->deadline == TB_NEVER)
        turn->deadline = tb_host_deadline_in(deps->host, tb_turn_conf(turn)->turns.timeout);
    turn->attempt = tb_attempt_new(deps->dispatcher, deps->budgets, &spec);
    tb_attempt_start(turn->attempt);
    tb_dispatcher_run(deps->dispatcher);
}

/* A model whose budget is spent is not skipped, since that would be a way round the budget. */
static bool should_skip_model(const tb_turn_t *turn) {
    return turn->kind->may_fall_back(turn->content) &&
           tb_fallbacks_should_skip(&turn->fallbacks, turn->turns->health) &&
           !has_model_spent_budget(turn, tb_turn_model(turn));
}

void tb_turn_run(tb_turn_t *turn) {
    turn->state = RUNNING;
    if (turn->ending)
        tb_turn_log_progress(turn);
    else if (should_skip_model(turn))
        skip_model(turn);
    else
        start_attempt(turn);
}

void tb_turn_pause(tb_agent_t *agent, bool is_paused) {
    if (agent->turn && agent->turn->attempt)
        tb_attempt_pause(agent->turn->attempt, is_paused);
}
