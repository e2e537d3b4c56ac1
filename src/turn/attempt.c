#include "turn/attempt.h"

#include "core/memory_account.h"
#include "core/utf8.h"
#include "history/limits.h"
#include "turn/ending.h"
#include "turn/validate.h"

#include <stdlib.h>

/* The text so far, what the agent has not read, and then the record and its line. */
#define ANSWER_COPIES 3

struct tb_attempt {
    tb_attempt_spec_t spec;
    tb_budgets_t *budgets;
    tb_ticket_t *ticket;
    bool has_probed;

    /* What has streamed so far. */
    tb_buf_t text;
    size_t bytes, calls;
    tb_usage_t early_usage;
    bool may_lag, was_stopped; /* See tb_traffic_t. */
    tb_memory_share_t memory;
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
    tb_traffic_t traffic = attempt->spec.source->measure(attempt->spec.content);
    traffic.streamed_bytes = attempt->bytes;
    traffic.early_usage = attempt->early_usage;
    traffic.may_lag = attempt->may_lag;
    traffic.was_stopped = attempt->was_stopped;
    tb_bill_settle(attempt->spec.bill, ending, &traffic);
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
    attempt->was_stopped = true;
    fail(attempt, tb_own_error(502, TB_ERROR_OTHER, cause));
}

/* ---- What the Job streams ---- */

/* Returns `text` as valid UTF-8. */
static tb_str_t count_text(tb_attempt_t *attempt, tb_pool_t *pool, tb_str_t text) {
    text = tb_utf8_repair(pool, text);
    attempt->bytes += text.len;
    return text;
}

/* Counts the delta, and repairs its text. Returns what it adds to the answer's text. */
static tb_str_t count_delta(tb_attempt_t *attempt, tb_pool_t *pool, tb_event_t *delta) {
    switch (delta->type) {
    case TB_EVENT_TEXT:
        return delta->text = count_text(attempt, pool, delta->text);
    case TB_EVENT_CALL_START:
        delta->call.id = count_text(attempt, pool, delta->call.id);
        delta->call.name = count_text(attempt, pool, delta->call.name);
        attempt->calls++;
        attempt->may_lag = true;
        break;
    case TB_EVENT_REASONING:
    case TB_EVENT_CALL_INPUT:
        delta->text = count_text(attempt, pool, delta->text);
        break;
    case TB_EVENT_RELAY_DATA:
        attempt->may_lag |= delta->data.call_count > 0;
        for (size_t i = 0; i < delta->data.call_count; i++)
            attempt->bytes += delta->data.calls[i].input.len;
        return delta->data.text = count_text(attempt, pool, delta->data.text);
    default:
        break;
    }
    return TB_STR("");
}

static bool is_empty(const tb_event_t *delta) {
    return (delta->type == TB_EVENT_TEXT || delta->type == TB_EVENT_REASONING ||
            delta->type == TB_EVENT_CALL_INPUT) &&
           delta->text.len == 0;
}

static void take_delta(tb_attempt_t *attempt, tb_event_t delta) {
    tb_pool_t *pool = tb_pool_new();
    const tb_str_t text = count_delta(attempt, pool, &delta);
    if (attempt->bytes > TB_ANSWER_MAX || attempt->calls > TB_CALLS_MAX) {
        tb_err_t err;
        tb_err_set(&err,
                   "the answer passed the limit of %zu MiB or %d tool calls; lower max-tokens",
                   TB_ANSWER_MAX / TB_MIB, TB_CALLS_MAX);
        reject_answer(attempt, err.text);
    } else if (!is_empty(&delta)) {
        tb_buf_add(&attempt->text, text);
        tb_memory_set(&attempt->memory, ANSWER_COPIES * attempt->bytes);
        tb_ticket_count_answer(attempt->ticket, attempt->bytes);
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
    const size_t json_size = tb_message_json_size(&record->message.msg);
    if (attempt->spec.answer_max > 0 && json_size > attempt->spec.answer_max) {
        tb_record_free(record);
        tb_err_set(&err,
                   "the answer takes more as JSON than the %zu MiB that the memory limit allows; "
                   "lower max-tokens, or raise that limit and max_memory_mib",
                   attempt->spec.answer_max / TB_MIB);
        reject_answer(attempt, err.text);
        return;
    }
    tb_buf_free(&attempt->text);
    tb_memory_set(&attempt->memory, (ANSWER_COPIES - 1) * attempt->bytes + json_size);
    record->message.msg.agent = tb_pool_copy(record->pool, start->start.agent);
    if (attempt->spec.source->complete_answer)
        attempt->spec.source->complete_answer(attempt->spec.content, record);
    end(attempt, record);
}

static void take_last_event(tb_attempt_t *attempt, tb_event_t last) {
    attempt->spec.source->review(attempt->spec.content, &last);
    if (last.type == TB_EVENT_COMPLETE)
        take_answer(attempt, &last.answer);
    else
        fail(attempt, last.error);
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

static uint32_t abilities(const void *owner) {
    const tb_attempt_t *attempt = owner;
    const tb_attempt_source_t *source = attempt->spec.source;
    return (source->is_relayed ? TB_ABILITY_RELAY : source->needs(attempt->spec.content)) |
           (tb_bill_has_budget(attempt->spec.bill) ? TB_ABILITY_BUDGET : 0);
}

static size_t bytes_in_job(const void *owner) {
    const tb_attempt_t *attempt = owner;
    return attempt->spec.source->bytes_in_job(attempt->spec.content);
}

static void on_reservation_decided(void *owner, const tb_turn_error_t *refusal) {
    tb_attempt_t *attempt = owner;
    if (refusal)
        fail(attempt, *refusal);
    else
        tb_ticket_submit(attempt->ticket);
}

/* A Job reads its credential directory only for a turn. So before a turn is refused for what the
 * profile says, the Job is made to read it again. */
static tb_rendering_t probe(tb_attempt_t *attempt) {
    attempt->has_probed = true;
    tb_bill_withdraw(attempt->spec.bill);
    return TB_RENDERED_PROBE;
}

static tb_rendering_t render(void *owner, const tb_model_t *model, tb_pool_t *pool,
                             tb_assignment_t *assignment) {
    tb_attempt_t *attempt = owner;
    const tb_attempt_spec_t *spec = &attempt->spec;
    const tb_job_profile_t *profile = assignment->assumed;
    spec->source->render(spec->content, pool, assignment);
    if (!profile->provider[0] && tb_bill_has_budget(spec->bill))
        return probe(attempt);
    const tb_traffic_t traffic = spec->source->measure(spec->content);
    tb_turn_error_t error;
    const tb_bill_status_t status =
        tb_bill_approve(spec->bill, model, profile, assignment, &traffic, &error);
    if (status == TB_BILL_APPROVED)
        return TB_RENDERED;
    if (status == TB_BILL_UNPRICED && !attempt->has_probed)
        return probe(attempt);
    if (status == TB_BILL_PENDING) {
        /* It waits away from the Job's queue, and so holds up no other client. */
        tb_ticket_close(attempt->ticket);
        tb_bill_await(spec->bill, on_reservation_decided, attempt);
    } else {
        fail(attempt, error);
    }
    return TB_NOT_RENDERED;
}

static void on_event(void *owner, const tb_event_t *event) {
    tb_attempt_t *attempt = owner;
    if (tb_event_is_last(event))
        take_last_event(attempt, *event);
    else if (event->type == TB_EVENT_USAGE)
        attempt->early_usage = event->usage;
    else if (tb_event_is_relayed(event) == attempt->spec.source->is_relayed)
        take_delta(attempt, *event);
    else
        reject_answer(attempt, "the Job answered as if this were another kind of turn; run one "
                               "version on both sides");
}

/* ---- The attempt ---- */

tb_attempt_t *tb_attempt_new(tb_dispatcher_t *dispatcher, tb_budgets_t *budgets,
                             const tb_attempt_spec_t *spec) {
    static const tb_ticket_handlers_t handlers = {.may_run = may_run,
                                                  .abilities = abilities,
                                                  .bytes_in_job = bytes_in_job,
                                                  .render = render,
                                                  .event = on_event};
    tb_attempt_t *attempt = tb_alloc(sizeof *attempt);
    attempt->spec = *spec;
    attempt->budgets = budgets;
    attempt->memory.use = TB_MEMORY_ANSWERS;
    tb_memory_set_client(&attempt->memory,
                         tb_conversation_id_client(tb_str(spec->conversation_name)));
    const tb_ticket_spec_t ticket = {.model_name = spec->model_name,
                                     .conversation_name = spec->conversation_name,
                                     .handlers = &handlers,
                                     .owner = attempt};
    attempt->ticket = tb_ticket_new(dispatcher, &ticket);
    return attempt;
}

void tb_attempt_start(tb_attempt_t *attempt) {
    tb_ticket_submit(attempt->ticket);
}

void tb_attempt_abort(tb_attempt_t *attempt, tb_record_t *ending) {
    attempt->was_stopped = true;
    settle(attempt, ending);
}

void tb_attempt_pause(tb_attempt_t *attempt, bool is_paused) {
    attempt->may_lag |= is_paused;
    tb_ticket_pause(attempt->ticket, is_paused);
}

void tb_attempt_free(tb_attempt_t *attempt) {
    if (!attempt)
        return;
    tb_ticket_free(attempt->ticket);
    tb_bill_free(attempt->spec.bill);
    tb_buf_free(&attempt->text);
    tb_memory_set(&attempt->memory, 0);
    free(attempt);
}
