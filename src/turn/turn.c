#include "turn/turn.h"

#include "core/memory_account.h"
#include "core/utf8.h"
#include "history/limits.h"
#include "turn/ending.h"
#include "turn/fallbacks.h"
#include "turn/kind.h"

#include <stdlib.h>

struct tb_turns {
    tb_turns_deps_t deps;
    tb_admission_t *admission;
    tb_queues_t *queues;
    tb_totals_t *totals;
    tb_model_health_t *health;
    const tb_turn_observer_t *observer;
    void *observer_ctx;
    tb_list_t open;
    uint64_t refused[TB_STATUS_COUNT];
    struct {
        tb_ms_t deadline;
        void (*emptied)(void *ctx); /* NULL until the drain begins. */
        void *ctx;
        size_t holds;
        bool is_over;
    } drain;
};

typedef enum {
    QUEUED,
    LOGGING_OPENING, /* Or a record that makes room for the turn's request. */
    RUNNING,
    LOGGING_FALLBACK,
    LOGGING_ENDING,
} state_t;

struct tb_turn {
    tb_link_t link;
    tb_turns_t *turns;
    const tb_turn_kind_t *kind;
    void *content;
    tb_queue_place_t place;
    tb_agent_t *agent; /* NULL once it has hung up. */
    tb_memory_share_t memory;
    tb_holding_t admitted;
    const char *pause_cause; /* Set if it was cancelled because its client may not work. */

    state_t state;
    const tb_record_t *start; /* NULL while it is QUEUED. */
    tb_ms_t arrived;
    tb_ms_t deadline; /* For all its attempts together. TB_NEVER outside of those. */
    bool is_opening_stored, was_put_back, has_streamed, is_cancelled;
    /* It has an append under way, or waits for its conversation to be loaded again. */
    bool waits_for_log;
    tb_fallbacks_t fallbacks;
    tb_bill_t *early_bill; /* See tb_turn_reserve_early. The attempt takes it over. */
    tb_attempt_t *attempt;
    /* From an attempt's failure until that is logged. `attempt` has then ended, or is NULL. */
    const tb_record_t *fallback;
    /* Set once. It waits here for as long as the turn waits for the log. */
    const tb_record_t *ending;
};

#define TURN_AT(queue_place) TB_OWNER(queue_place, tb_turn_t, place)

tb_host_t *tb_turn_host(const tb_turn_t *turn) {
    return turn->turns->deps.host;
}

const tb_conf_t *tb_turn_conf(const tb_turn_t *turn) {
    return tb_host_conf(turn->turns->deps.host);
}

tb_conversation_t *tb_turn_conversation(const tb_turn_t *turn) {
    return tb_queue_conversation(&turn->place);
}

tb_str_t tb_turn_client(const tb_turn_t *turn) {
    return tb_conversation_id_client(tb_str(turn->place.conversation_name));
}

tb_agent_t *tb_turn_agent(const tb_turn_t *turn) {
    return turn->agent;
}

bool tb_turn_has_ending(const tb_turn_t *turn) {
    return turn->ending != NULL;
}

bool tb_turn_is_cancelled(const tb_turn_t *turn) {
    return turn->is_cancelled;
}

void tb_turn_count_memory(tb_turn_t *turn, size_t bytes) {
    tb_memory_set(&turn->memory, bytes);
}

const char *tb_turn_model(const tb_turn_t *turn) {
    return turn->fallbacks.model;
}

bool tb_turn_is_on_fallback(const tb_turn_t *turn) {
    return turn->fallbacks.position > 0;
}

bool tb_turn_has_fallback_left(const tb_turn_t *turn) {
    return tb_fallbacks_remain(&turn->fallbacks, tb_turn_conf(turn));
}

static bool is_agents(const tb_turn_t *turn) {
    return !turn->place.request || turn->place.request->purpose == TB_FOR_AGENT;
}

static bool is_attempt_open(const tb_turn_t *turn) {
    return turn->attempt && !turn->fallback && !turn->ending;
}

static tb_ms_t age_of(const tb_turn_t *turn) {
    return tb_host_now(turn->turns->deps.host) - turn->arrived;
}

/* ---- Budgets, outside of an attempt ---- */

static tb_bill_t *new_bill(const tb_turn_t *turn, const char *model_name) {
    const tb_turns_deps_t *deps = &turn->turns->deps;
    return tb_bill_new(deps->host, deps->ledger, tb_turn_client(turn), model_name);
}

static void drop_early_bill(tb_turn_t *turn) {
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
    drop_early_bill(turn);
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

/* ---- The last word to the agent ---- */

static void check_emptied(tb_turns_t *turns) {
    if (!turns->drain.emptied || turns->drain.is_over ||
        tb_admission_open_turns(turns->admission) > 0 ||
        (turns->drain.holds > 0 && tb_host_now(turns->deps.host) < turns->drain.deadline))
        return;
    turns->drain.is_over = true;
    turns->drain.emptied(turns->drain.ctx);
}

/* Frees the turn. Returns its agent, or NULL if that has hung up. */
static tb_agent_t *close_turn(tb_turn_t *turn) {
    tb_turns_t *turns = turn->turns;
    tb_agent_t *agent = turn->agent;
    if (agent)
        agent->turn = NULL;
    drop_early_bill(turn);
    tb_attempt_free(turn->attempt);
    tb_queue_leave(&turn->place);
    tb_list_remove(&turn->link);
    tb_admission_leave(turns->admission, &turn->admitted);
    tb_turn_count_memory(turn, 0);
    turn->kind->free(turn->content);
    tb_record_free(turn->fallback);
    tb_record_free(turn->ending);
    free(turn);
    check_emptied(turns);
    return agent;
}

void tb_turn_refuse(tb_turn_t *turn, tb_status_t status, const char *cause) {
    if (turn->agent)
        tb_turns_report_refusal(turn->turns, &(tb_refusal_t){tb_str(turn->place.conversation_name),
                                                             .status = status, .cause = cause});
    if (turn->kind->refused)
        turn->kind->refused(turn->content, status, cause);
    tb_agent_t *agent = close_turn(turn);
    if (agent)
        agent->refuse(agent, status, cause);
}

void tb_turn_send_last(tb_turn_t *turn, const tb_event_t *event, const tb_record_t *answer) {
    const tb_event_t paused = {TB_EVENT_ERROR,
                               .error = tb_own_error(403, TB_ERROR_CONFIG, turn->pause_cause)};
    if (turn->pause_cause && event->type == TB_EVENT_ERROR &&
        !tb_turn_error_is_log_failure(&event->error))
        event = &paused;
    const tb_turn_result_t result = {event, answer, .agent_has_left = !turn->agent};
    if (turn->kind->ended)
        turn->kind->ended(turn->content, &result);
    tb_agent_t *agent = close_turn(turn);
    if (agent)
        agent->event(agent, event);
}

/* ---- Logging ---- */

static void append(tb_turn_t *turn, tb_log_kind_t log, tb_records_t *records) {
    turn->waits_for_log = true;
    tb_queue_append(&turn->place, log, records);
}

void tb_turn_log_opening(tb_turn_t *turn, const tb_record_t *start, tb_records_t *records) {
    if (turn->state == QUEUED)
        turn->fallbacks = tb_fallbacks_start(start->start.model.len ? start->start.model.ptr : "",
                                             tb_turn_client(turn));
    turn->state = LOGGING_OPENING;
    turn->start = start;
    append(turn, TB_MAIN_LOG, records);
}

static void log_ending(tb_turn_t *turn) {
    tb_records_t records = {0};
    const tb_log_kind_t log = turn->kind->plan_ending(turn->content, turn->ending, &records);
    turn->state = LOGGING_ENDING;
    append(turn, log, &records);
}

static void log_fallback(tb_turn_t *turn) {
    tb_records_t records = {0};
    tb_records_add(&records, tb_record_hold(turn->fallback));
    turn->state = LOGGING_FALLBACK;
    append(turn, TB_MAIN_LOG, &records);
}

static bool has_progress(const tb_turn_t *turn) {
    return turn->kind->has_progress && turn->kind->has_progress(turn->content);
}

void tb_turn_log_progress(tb_turn_t *turn) {
    if (turn->state != RUNNING || turn->waits_for_log ||
        !(turn->fallback || turn->ending || has_progress(turn)))
        return;
    if (!tb_conversation_is_ready(tb_turn_conversation(turn))) {
        /* The append of a turn beside this one has failed. */
        turn->waits_for_log = true;
        tb_queue_put_back(&turn->place);
    } else if (turn->fallback) {
        log_fallback(turn);
    } else if (turn->ending) {
        log_ending(turn);
    } else {
        tb_records_t records = {0};
        turn->kind->plan_progress(turn->content, &records);
        append(turn, TB_MAIN_LOG, &records);
    }
}

/* ---- Ending ---- */

static void log_failure(const tb_turn_t *turn, const tb_turn_error_t *error) {
    tb_log_failed_turn(turn->turns->deps.host, turn->place.conversation_name, tb_turn_model(turn),
                       error);
}

/* Takes over `ending`. */
static void end(tb_turn_t *turn, const tb_record_t *ending) {
    drop_early_bill(turn);
    turn->ending = ending;
    turn->deadline = TB_NEVER;
    if (ending->type == TB_RECORD_FAILED)
        log_failure(turn, &ending->ending.error);
    if (!turn->start->start.finish)
        tb_totals_count_ending(turn->turns->totals, tb_turn_model(turn), ending, age_of(turn));
    if (!turn->start->start.finish && tb_turn_conf(turn)->has_clients)
        tb_totals_count_client_ending(turn->turns->totals, tb_turn_client(turn), ending);
    tb_turn_log_progress(turn);
}

/* Ends a turn that has begun and has no ending yet, whatever its attempt is doing. */
static void interrupt(tb_turn_t *turn, tb_record_t *ending) {
    if (is_attempt_open(turn))
        tb_attempt_abort(turn->attempt, ending);
    end(turn, ending);
}

void tb_turn_fail(tb_turn_t *turn, int32_t code, const char *cause) {
    const tb_turn_error_t error = tb_own_error(code, TB_ERROR_OTHER, cause);
    interrupt(turn, tb_ending_failed(turn->start->turn, &error));
}

bool tb_turn_hang_up(tb_agent_t *agent) {
    tb_turn_t *turn = agent->turn;
    if (!turn)
        return false;
    agent->turn = NULL;
    turn->agent = NULL;
    if (turn->state == QUEUED) {
        tb_turn_refuse(turn, TB_STATUS_UNAVAILABLE, "");
        return false;
    }
    if (!turn->ending)
        interrupt(turn, tb_ending_cancelled(turn->start->turn));
    tb_dispatcher_run(turn->turns->deps.dispatcher);
    return true;
}

void tb_turn_cancel(tb_turn_t *turn) {
    tb_dispatcher_t *dispatcher = turn->turns->deps.dispatcher;
    turn->is_cancelled = true;
    if (turn->state == QUEUED)
        tb_turn_refuse(turn, TB_STATUS_UNKNOWN, TB_CANCELLED_TASK_ADVICE);
    else if (!turn->ending)
        interrupt(turn, tb_ending_cancelled(turn->start->turn));
    tb_dispatcher_run(dispatcher);
}

void tb_turn_end_with(tb_turn_t *turn, const tb_record_t *ending) {
    tb_record_free(turn->ending);
    turn->state = RUNNING;
    end(turn, ending);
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
        tb_totals_count_first_delta(turn->turns->totals, tb_turn_model(turn), age_of(turn));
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
    drop_early_bill(turn);
    const tb_fallbacks_t before = turn->fallbacks;
    if (!tb_fallbacks_may_help(&before, &failed->ending.error) ||
        !turn->kind->may_fall_back(turn->content) ||
        !tb_fallbacks_advance(&turn->fallbacks, tb_turn_conf(turn))) {
        if (tb_fallbacks_cannot_serve(&before, &failed->ending.error) &&
            could_afford_named_model(turn, &failed->ending.error))
            report_as_outage(&before, failed);
        end(turn, failed);
        return;
    }
    turn->fallback = tb_ending_to_fallback(failed, before.model, tb_turn_model(turn),
                                           turn->kind->api == TB_API_HTTP);
    tb_record_free(failed);
    tb_log_fallback(turn->turns->deps.host, turn->place.conversation_name, turn->fallback);
    tb_totals_count_fallback(turn->turns->totals, turn->fallback);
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
        end(turn, ending);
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

/* ---- What the queue tells ---- */

static void refuse_other_api(tb_turn_t *turn) {
    const char *name = tb_conversation_id_name(tb_str(turn->place.conversation_name)).ptr;
    tb_err_t err;
    if (turn->kind->api == TB_API_HTTP)
        tb_err_set(&err,
                   "conversation \"%s\" was begun over gRPC or the socket, so the HTTP API cannot "
                   "continue it; name another in x-tightbeam-conversation",
                   name);
    else
        tb_err_set(&err,
                   "conversation \"%s\" was begun over the HTTP API, whose agent keeps the history "
                   "itself; name another",
                   name);
    tb_turn_refuse(turn, turn->kind->api == TB_API_HTTP ? TB_STATUS_DENIED : TB_STATUS_UNKNOWN,
                   err.text);
}

static void on_ready(tb_queue_place_t *place) {
    tb_turn_t *turn = TURN_AT(place);
    const tb_conversation_api_t api = tb_conversation_api(tb_turn_conversation(turn));
    turn->waits_for_log = false;
    if (turn->state != QUEUED)
        tb_turn_log_progress(turn);
    else if (api != TB_API_NONE && api != turn->kind->api)
        refuse_other_api(turn);
    else
        turn->kind->begin(turn->content);
}

/* Ends a turn that has begun, when its log cannot take what is left of it. */
static void give_up(tb_turn_t *turn, const char *cause, const char *advice) {
    tb_dispatcher_t *dispatcher = turn->turns->deps.dispatcher;
    tb_err_t err;
    tb_err_set(&err, "%s, and then %s", cause, advice);
    const tb_event_t event = {TB_EVENT_ERROR,
                              .error = tb_own_error(TB_LOG_FAILURE_CODE, TB_ERROR_OTHER, err.text)};
    const bool is_streaming = is_attempt_open(turn);
    turn->waits_for_log = true; /* So that the ending is only counted. */
    if (is_streaming)
        interrupt(turn, tb_ending_failed(turn->start->turn, &event.error));
    else if (!turn->ending || turn->ending->type != TB_RECORD_FAILED)
        log_failure(turn, &event.error);
    tb_turn_send_last(turn, &event, NULL);
    if (is_streaming)
        tb_dispatcher_run(dispatcher);
}

static void handle_failed_append(tb_turn_t *turn, tb_log_status_t status, const char *cause) {
    /* The operator has repaired or restored the file. The turn starts over, once, on the history
     * as it now is, and the agent need not notice. */
    if (status == TB_LOG_CHANGED && !turn->is_opening_stored && !turn->ending &&
        !turn->was_put_back) {
        turn->was_put_back = true;
        turn->state = QUEUED;
        tb_queue_put_back(&turn->place);
    } else if (turn->is_opening_stored || turn->kind->api == TB_API_HTTP) {
        give_up(turn, cause, "retry the turn");
    } else if (status == TB_LOG_UNANSWERED) {
        give_up(turn, cause,
                "send this request again; it may have been stored, and is then not doubled");
    } else {
        give_up(turn, cause, "send this request again, since it was not stored");
    }
}

static void on_appended(tb_queue_place_t *place, tb_log_status_t status, const char *cause) {
    tb_turn_t *turn = TURN_AT(place);
    turn->waits_for_log = false;
    if (status != TB_LOG_DONE) {
        handle_failed_append(turn, status, cause);
    } else if (turn->state == LOGGING_OPENING) {
        turn->is_opening_stored = true;
        turn->kind->opened(turn->content);
    } else if (turn->state == LOGGING_FALLBACK) {
        tb_attempt_free(turn->attempt);
        turn->attempt = NULL;
        tb_record_replace(&turn->fallback, NULL);
        turn->kind->opened(turn->content);
    } else if (turn->state == RUNNING) {
        turn->kind->progress_logged(turn->content);
        tb_turn_log_progress(turn);
    } else {
        turn->kind->ending_logged(turn->content, turn->ending);
    }
}

static void on_load_failed(tb_queue_place_t *place, tb_status_t status, const char *cause) {
    tb_turn_t *turn = TURN_AT(place);
    if (turn->state == QUEUED)
        tb_turn_refuse(turn, status, cause);
    else
        give_up(turn, cause, "retry the turn");
}

/* ---- Opening ---- */

tb_status_t tb_turns_admit(const tb_turns_t *turns, const tb_applicant_t *applicant,
                           tb_ms_t *retry_after, tb_err_t *err) {
    if (applicant->completes_earlier_work && !turns->drain.is_over)
        return TB_STATUS_ACCEPTED;
    return tb_admission_check(turns->admission, applicant, retry_after, err);
}

void tb_turns_add(tb_turns_t *turns, const tb_turn_spec_t *spec) {
    static const tb_queue_handlers_t handlers = {
        .ready = on_ready, .appended = on_appended, .load_failed = on_load_failed};
    tb_turn_t *turn = tb_alloc(sizeof *turn);
    *turn = (tb_turn_t){.turns = turns,
                        .kind = spec->kind,
                        .content = spec->content,
                        .place = {&handlers, spec->conversation_name, .request = spec->own_request},
                        .agent = spec->agent,
                        .memory.use = TB_MEMORY_REQUESTS,
                        .state = QUEUED,
                        .arrived = tb_host_now(turns->deps.host),
                        .deadline = TB_NEVER};
    *spec->turn = spec->agent->turn = turn;
    tb_list_append(&turns->open, &turn->link);
    tb_admission_enter(turns->admission, &turn->admitted, tb_turn_client(turn), is_agents(turn));
    tb_memory_set_client(&turn->memory, tb_turn_client(turn));
    tb_turn_count_memory(turn, spec->bytes);
    tb_queue_join(turns->queues, &turn->place);
}

void tb_turns_report_refusal(tb_turns_t *turns, const tb_refusal_t *refusal) {
    turns->refused[refusal->status]++;
    const tb_str_t id = refusal->conversation_name;
    const tb_str_t client =
        refusal->client.len == 0 && id.len > 0 ? tb_conversation_id_client(id) : refusal->client;
    if (tb_conf_client(tb_host_conf(turns->deps.host), client))
        tb_totals_count_client_refusal(turns->totals, client, refusal->status);
    tb_log_refused_turn(turns->deps.host, refusal);
}

/* ---- Paused clients ---- */

const tb_pauses_t *tb_turns_pauses(const tb_turns_t *turns) {
    return turns->deps.pauses;
}

void tb_turns_stop_paused(tb_turns_t *turns) {
    TB_LIST_EACH (link, &turns->open) {
        tb_turn_t *turn = TB_OWNER(link, tb_turn_t, link);
        const char *cause = tb_pauses_obstacle(turns->deps.pauses, tb_turn_client(turn));
        if (!cause || !is_agents(turn) || turn->ending)
            continue;
        turn->pause_cause = cause;
        if (turn->state == QUEUED)
            tb_turn_refuse(turn, TB_STATUS_PAUSED, cause);
        else
            interrupt(turn, tb_ending_cancelled(turn->start->turn));
    }
    tb_dispatcher_run(turns->deps.dispatcher);
}

/* ---- Deadlines and draining ---- */

static void stop_for_drain(tb_turn_t *turn) {
    if (turn->state == QUEUED)
        tb_turn_refuse(turn, TB_STATUS_UNAVAILABLE,
                       "the controller stopped before this turn began");
    else if (!turn->ending)
        tb_turn_fail(turn, 503,
                     "the controller is stopping, and this turn outlasted "
                     "grpc.drain_timeout; retry it once the controller is back");
}

static void time_out(tb_turn_t *turn) {
    tb_err_t err;
    tb_err_set(&err, "the turn timed out after %g s; retry it, or raise turns.timeout",
               TB_SECONDS(tb_turn_conf(turn)->turns.timeout));
    tb_turn_fail(turn, 504, err.text);
}

void tb_turns_tick(tb_turns_t *turns) {
    tb_host_t *host = turns->deps.host;
    const tb_ms_t now = tb_host_now(host);
    if (now < turns->drain.deadline)
        tb_host_wake_by(host, turns->drain.deadline);
    TB_LIST_EACH (link, &turns->open) {
        tb_turn_t *turn = TB_OWNER(link, tb_turn_t, link);
        if (now >= turns->drain.deadline)
            stop_for_drain(turn);
        else if (now >= turn->deadline)
            time_out(turn);
        else
            tb_host_wake_by(host, turn->deadline);
    }
    check_emptied(turns);
}

void tb_turns_drain(tb_turns_t *turns, tb_ms_t deadline, void (*emptied)(void *ctx), void *ctx) {
    tb_admission_close(turns->admission);
    turns->drain.deadline = deadline;
    turns->drain.emptied = emptied;
    turns->drain.ctx = ctx;
    tb_host_wake_by(turns->deps.host, deadline);
    check_emptied(turns);
}

void tb_turns_hold_drain(tb_turns_t *turns) {
    turns->drain.holds++;
}

void tb_turns_release_drain(tb_turns_t *turns) {
    turns->drain.holds--;
    check_emptied(turns);
}

bool tb_turns_are_draining(const tb_turns_t *turns) {
    return tb_admission_is_closed(turns->admission);
}

/* ---- All turns ---- */

tb_turns_t *tb_turns_new(const tb_turns_deps_t *deps) {
    tb_turns_t *turns = tb_alloc(sizeof *turns);
    turns->deps = *deps;
    turns->admission = tb_admission_new(deps->host, deps->scheduler, deps->pauses);
    turns->queues = tb_queues_new(deps->conversations);
    turns->totals = tb_totals_new();
    turns->health = tb_model_health_new(deps->host);
    turns->drain.deadline = TB_NEVER;
    tb_list_init(&turns->open);
    return turns;
}

void tb_turns_free(tb_turns_t *turns) {
    tb_model_health_free(turns->health);
    tb_totals_free(turns->totals);
    tb_queues_free(turns->queues);
    tb_admission_free(turns->admission);
    free(turns);
}

void tb_turns_set_observer(tb_turns_t *turns, const tb_turn_observer_t *observer, void *ctx) {
    turns->observer = observer;
    turns->observer_ctx = ctx;
}

const tb_turn_observer_t *tb_turns_observer(const tb_turns_t *turns, void **ctx) {
    *ctx = turns->observer_ctx;
    return turns->observer;
}

tb_queues_t *tb_turns_queues(const tb_turns_t *turns) {
    return turns->queues;
}

size_t tb_turns_in_conversation(const tb_turns_t *turns, const char *conversation_name) {
    return tb_queue_length(turns->queues, conversation_name);
}

tb_turns_stats_t tb_turns_stats(const tb_turns_t *turns) {
    tb_turns_stats_t stats = {.open = tb_admission_open_turns(turns->admission)};
    memcpy(stats.refused, turns->refused, sizeof stats.refused);
    TB_LIST_EACH (link, &turns->open)
        stats.queued += TB_OWNER(link, tb_turn_t, link)->state == QUEUED;
    return stats;
}

tb_model_totals_t tb_turns_model_totals(const tb_turns_t *turns, const char *model_name) {
    return tb_totals_of_model(turns->totals, model_name);
}

tb_client_turns_t tb_turns_of_client(const tb_turns_t *turns, const char *client) {
    return (tb_client_turns_t){tb_admission_open_turns_of(turns->admission, tb_str(client)),
                               tb_totals_of_client(turns->totals, client)};
}
