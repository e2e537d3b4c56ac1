#include "turn/attempt.h"

#include "core/utf8.h"
#include "history/limits.h"
#include "policy/cost.h"
#include "turn/ending.h"
#include "turn/validate.h"

#include <stdlib.h>

struct tb_attempt {
    tb_attempt_spec_t spec;
    tb_budgets_t *budgets;
    tb_ticket_t *ticket;

    /* What has streamed so far. */
    tb_buf_t text;
    size_t bytes, calls;
};

/* ---- Ending ---- */

/* Completes `ending`, and charges the attempt's cost. */
static void settle(tb_attempt_t *attempt, tb_record_t *ending) {
    const bool is_answer = ending->type == TB_RECORD_MESSAGE;
    tb_ticket_close(attempt->ticket);
    if (!is_answer) {
        ending->ending.text = tb_pool_copy(ending->pool, tb_buf_str(&attempt->text));
        ending->ending.is_unsent = !tb_ticket_may_have_been_sent(attempt->ticket);
    }
    const tb_traffic_t traffic = {.request_size = tb_history_request_size(attempt->spec.history),
                                  .streamed_bytes = attempt->bytes,
                                  .ratio = tb_history_token_ratio(attempt->spec.history)};
    const tb_cost_t cost = tb_cost_of(ending, &traffic);
    if (!is_answer)
        ending->ending.estimated_tokens = cost.estimated;
    tb_budget_charge(attempt->budgets, attempt->spec.model_name, cost.reported + cost.estimated);
}

static void end(tb_attempt_t *attempt, tb_record_t *ending) {
    settle(attempt, ending);
    attempt->spec.handlers->ended(attempt->spec.owner, ending);
}

static void fail(tb_attempt_t *attempt, tb_turn_error_t error) {
    end(attempt, tb_ending_failed(attempt->spec.start->turn, &error));
}

static void reject_answer(tb_attempt_t *attempt, const char *cause) {
    fail(attempt, tb_report_own_error(attempt->spec.conversation_name, 502, TB_ERROR_OTHER, cause));
}

/* ---- What the Job streams ---- */

/* Repairs the delta's text, and counts it. */
static tb_event_t count_delta(tb_attempt_t *attempt, tb_pool_t *pool, tb_event_t delta) {
    if (delta.type == TB_EVENT_CALL_START) {
        delta.call.id = tb_utf8_repair(pool, delta.call.id);
        delta.call.name = tb_utf8_repair(pool, delta.call.name);
        attempt->bytes += delta.call.id.len + delta.call.name.len;
        attempt->calls++;
    } else {
        delta.text = tb_utf8_repair(pool, delta.text);
        attempt->bytes += delta.text.len;
    }
    return delta;
}

static void take_delta(tb_attempt_t *attempt, const tb_event_t *event) {
    tb_pool_t *pool = tb_pool_new();
    const tb_event_t delta = count_delta(attempt, pool, *event);
    if (attempt->bytes > TB_ANSWER_MAX || attempt->calls > TB_CALLS_MAX) {
        tb_err_t err;
        tb_err_set(&err,
                   "the answer passed the limit of %zu MiB or %d tool calls; lower max-tokens",
                   TB_ANSWER_MAX / TB_MIB, TB_CALLS_MAX);
        reject_answer(attempt, err.text);
    } else if (delta.type == TB_EVENT_CALL_START || delta.text.len > 0) {
        if (delta.type == TB_EVENT_TEXT)
            tb_buf_add(&attempt->text, delta.text);
        attempt->spec.handlers->delta(attempt->spec.owner, &delta);
    }
    tb_pool_free(pool);
}

static void take_answer(tb_attempt_t *attempt, const tb_answer_t *answer) {
    const tb_record_t *start = attempt->spec.start;
    tb_err_t err;
    tb_record_t *record = tb_validate_answer(answer, start->turn, &err);
    if (!record) {
        tb_err_set(&err, "the Job's answer cannot be used: %s", err.text);
        reject_answer(attempt, err.text);
        return;
    }
    record->message.msg.agent = tb_pool_copy(record->pool, start->start.agent);
    end(attempt, record);
}

static void take_error(tb_attempt_t *attempt, tb_turn_error_t error) {
    /* If the window cannot shrink, the new messages alone are too long, and no retry would help. */
    if (error.kind == TB_ERROR_TOO_LONG && !tb_history_can_shrink(attempt->spec.history))
        error.kind = TB_ERROR_INPUT;
    fail(attempt, error);
}

/* ---- What the dispatcher asks and tells ---- */

static bool may_run(void *owner, const tb_model_t *model) {
    tb_attempt_t *attempt = owner;
    tb_budget_refusal_t refusal;
    if (tb_budget_allows(attempt->budgets, model, &refusal))
        return true;
    tb_turn_error_t error = tb_own_error(429, TB_ERROR_OTHER, refusal.cause.text);
    error.retry_after_ms = (uint32_t)refusal.retry_after;
    fail(attempt, error);
    return false;
}

static void render(void *owner, tb_pool_t *pool, tb_assignment_t *assignment) {
    const tb_attempt_t *attempt = owner;
    tb_history_render(attempt->spec.history, pool, assignment);
}

static void on_event(void *attempt, const tb_event_t *event) {
    if (event->type == TB_EVENT_COMPLETE)
        take_answer(attempt, &event->answer);
    else if (event->type == TB_EVENT_ERROR)
        take_error(attempt, event->error);
    else
        take_delta(attempt, event);
}

/* ---- The attempt ---- */

tb_attempt_t *tb_attempt_new(tb_dispatcher_t *dispatcher, tb_budgets_t *budgets,
                             const tb_attempt_spec_t *spec) {
    static const tb_ticket_handlers_t handlers = {
        .may_run = may_run, .render = render, .event = on_event};
    tb_attempt_t *attempt = tb_alloc(sizeof *attempt);
    attempt->spec = *spec;
    attempt->budgets = budgets;
    attempt->ticket =
        tb_ticket_new(dispatcher, spec->model_name, spec->conversation_name, &handlers, attempt);
    return attempt;
}

void tb_attempt_start(tb_attempt_t *attempt) {
    tb_ticket_submit(attempt->ticket);
}

void tb_attempt_abort(tb_attempt_t *attempt, tb_record_t *ending) {
    settle(attempt, ending);
}

void tb_attempt_free(tb_attempt_t *attempt) {
    if (!attempt)
        return;
    tb_ticket_free(attempt->ticket);
    tb_buf_free(&attempt->text);
    free(attempt);
}
