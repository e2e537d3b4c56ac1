/* One turn's life: its queue, its appends to the log, and its ending. */
#include "turn/ending.h"
#include "turn/turn_state.h"

#include <stdlib.h>

/* How long an append waits for a database that is away. The first is sent again only to learn
 * whether it was stored. A later one may have an answer that is paid for. */
#define OPENING_PATIENCE (2 * TB_SECOND)
#define ANSWER_PATIENCE (60 * TB_SECOND)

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

bool tb_turn_follows_erasure(const tb_turn_t *turn) {
    return tb_turns_have_erased(turn->turns, turn->place.conversation_name);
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

bool tb_turn_is_agents(const tb_turn_t *turn) {
    return !turn->place.request || turn->place.request->purpose == TB_FOR_AGENT;
}

static bool is_attempt_open(const tb_turn_t *turn) {
    return turn->attempt && !turn->fallback && !turn->ending;
}

tb_ms_t tb_turn_age(const tb_turn_t *turn) {
    return tb_host_now(turn->turns->deps.host) - turn->arrived;
}

/* ---- The last word to the agent ---- */

/* Frees the turn. Returns its agent, or NULL if that has hung up. */
static tb_agent_t *close_turn(tb_turn_t *turn) {
    tb_turns_t *turns = turn->turns;
    tb_agent_t *agent = turn->agent;
    if (agent)
        agent->turn = NULL;
    tb_turn_drop_early_bill(turn);
    tb_attempt_free(turn->attempt);
    tb_turn_release_place(turn);
    if (turn->place.queue) /* It may still have been waiting for its place. */
        tb_queue_leave(&turn->place);
    tb_list_remove(&turn->link);
    tb_admission_leave(turns->admission, &turn->admitted);
    tb_turn_count_memory(turn, 0);
    turn->kind->free(turn->content);
    tb_record_free(turn->progress);
    tb_record_free(turn->fallback);
    tb_record_free(turn->ending);
    tb_span_free(turn->span);
    free(turn);
    tb_turns_check_emptied(turns);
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

/* A replayed answer and a `finish` turn call no model, and so have no span. */
static void send_span(const tb_turn_t *turn, const tb_event_t *last) {
    tb_span_t *span = turn->span;
    if (!span || turn->state == QUEUED || turn->start->start.finish)
        return;
    span->conversation = tb_pool_copy(span->pool, tb_str(turn->place.conversation_name)).ptr;
    span->turn = turn->start->turn;
    span->duration = tb_turn_age(turn);
    span->named_model = tb_pool_copy(span->pool, turn->start->start.model).ptr;
    span->model = tb_pool_copy(span->pool, tb_str(tb_turn_model(turn))).ptr;
    tb_span_note_ending(span, turn->ending, last->type == TB_EVENT_ERROR ? &last->error : NULL);
    turn->turns->deps.send_span(span);
}

void tb_turn_send_last(tb_turn_t *turn, const tb_event_t *event, const tb_record_t *answer) {
    const tb_event_t paused = {TB_EVENT_ERROR,
                               .error = tb_own_error(403, TB_ERROR_CONFIG, turn->pause_cause)};
    if (turn->pause_cause && event->type == TB_EVENT_ERROR &&
        !tb_turn_error_is_log_failure(&event->error))
        event = &paused;
    const tb_event_t erased = {TB_EVENT_ERROR, .error = tb_erased_error()};
    if (turn->is_erased && event->type == TB_EVENT_ERROR)
        event = &erased;
    send_span(turn, event);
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
    const bool only_logs_opening = turn->place.request && turn->start->start.finish &&
                                   turn->place.request->purpose != TB_FOR_CANCEL;
    tb_queue_append(&turn->place, log, records, turn->state == LOGGING_ENDING || only_logs_opening);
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

/* The record is kept, because another replica's append may come first. */
static void log_progress(tb_turn_t *turn) {
    if (!turn->progress)
        turn->progress = turn->kind->plan_progress(turn->content);
    tb_records_t records = {0};
    tb_records_add(&records, tb_record_hold(turn->progress));
    append(turn, TB_MAIN_LOG, &records);
}

static bool has_lost_its_log(const tb_turn_t *turn) {
    return turn->is_opening_stored &&
           turn->log_id != tb_conversation_log_id(tb_turn_conversation(turn));
}

void tb_turn_log_progress(tb_turn_t *turn) {
    if (turn->state != RUNNING || turn->waits_for_log ||
        !(turn->progress || turn->fallback || turn->ending || has_progress(turn)))
        return;
    if (!tb_conversation_is_ready(tb_turn_conversation(turn))) {
        /* A turn beside this one is appending to a shared store, or its append has failed. */
        turn->waits_for_log = true;
        tb_queue_wait(&turn->place);
    } else if (has_lost_its_log(turn)) {
        /* The caller still uses the turn, so it ends at the next tick. */
        turn->waits_for_log = turn->is_log_gone = true;
        tb_host_wake_soon(tb_turn_host(turn));
    } else if (turn->progress || !(turn->fallback || turn->ending)) {
        log_progress(turn);
    } else if (turn->fallback) {
        log_fallback(turn);
    } else {
        log_ending(turn);
    }
}

/* ---- Ending ---- */

static void log_failure(const tb_turn_t *turn, const tb_turn_error_t *error) {
    tb_log_failed_turn(turn->turns->deps.host, turn->place.conversation_name, tb_turn_model(turn),
                       error);
}

void tb_turn_end(tb_turn_t *turn, const tb_record_t *ending) {
    tb_turn_drop_early_bill(turn);
    /* Before the ending is stored, so that the agent finds the place free at any replica. */
    tb_turn_release_place(turn);
    turn->ending = ending;
    turn->deadline = TB_NEVER;
    if (ending->type == TB_RECORD_FAILED)
        log_failure(turn, &ending->ending.error);
    if (!turn->start->start.finish)
        tb_totals_count_ending(turn->turns->totals, tb_turn_model(turn), ending, tb_turn_age(turn));
    if (!turn->start->start.finish && tb_turn_conf(turn)->has_clients)
        tb_totals_count_client_ending(turn->turns->totals, tb_turn_client(turn), ending);
    tb_turn_log_progress(turn);
}

void tb_turn_interrupt(tb_turn_t *turn, tb_record_t *ending) {
    if (is_attempt_open(turn))
        tb_attempt_abort(turn->attempt, ending);
    tb_turn_end(turn, ending);
}

void tb_turn_fail(tb_turn_t *turn, int32_t code, const char *cause) {
    const tb_turn_error_t error = tb_own_error(code, TB_ERROR_OTHER, cause);
    tb_turn_interrupt(turn, tb_ending_failed(turn->start->turn, &error));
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
        tb_turn_interrupt(turn, tb_ending_cancelled(turn->start->turn));
    tb_dispatcher_run(turn->turns->deps.dispatcher);
    return true;
}

void tb_turn_cancel(tb_turn_t *turn) {
    tb_dispatcher_t *dispatcher = turn->turns->deps.dispatcher;
    turn->is_cancelled = true;
    if (turn->state == QUEUED)
        tb_turn_refuse(turn, TB_STATUS_UNKNOWN, TB_CANCELLED_TASK_ADVICE);
    else if (!turn->ending)
        tb_turn_interrupt(turn, tb_ending_cancelled(turn->start->turn));
    tb_dispatcher_run(dispatcher);
}

void tb_turn_end_with(tb_turn_t *turn, const tb_record_t *ending) {
    tb_record_free(turn->ending);
    turn->state = RUNNING;
    tb_turn_end(turn, ending);
}

void tb_turn_await_whole_log(tb_turn_t *turn) {
    turn->waits_for_log = turn->awaits_whole_log = turn->state != QUEUED;
    tb_conversation_need_whole_log(tb_turn_conversation(turn));
    tb_queue_put_back(&turn->place);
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

/* Ends a turn that has begun, when its log cannot take what is left of it. */
static void end_unlogged(tb_turn_t *turn, tb_turn_error_t error) {
    tb_dispatcher_t *dispatcher = turn->turns->deps.dispatcher;
    const tb_event_t event = {TB_EVENT_ERROR, .error = error};
    const bool is_streaming = is_attempt_open(turn);
    turn->waits_for_log = true; /* So that the ending is only counted. */
    if (is_streaming)
        tb_turn_interrupt(turn, tb_ending_failed(turn->start->turn, &event.error));
    else if (!turn->ending || turn->ending->type != TB_RECORD_FAILED)
        log_failure(turn, &event.error);
    tb_turn_send_last(turn, &event, NULL);
    if (is_streaming)
        tb_dispatcher_run(dispatcher);
}

static void give_up(tb_turn_t *turn, const char *cause, const char *advice) {
    tb_err_t err;
    tb_err_set(&err, "%s, and then %s", cause, advice);
    end_unlogged(turn, tb_own_error(TB_LOG_FAILURE_CODE, TB_ERROR_OTHER, err.text));
}

static void give_up_on_database(tb_turn_t *turn, const char *cause) {
    tb_err_t err;
    tb_err_set(&err, "%s, and then retry the turn", cause);
    end_unlogged(turn, tb_database_error(err.text));
}

static bool is_stored_in_database(const tb_turn_t *turn) {
    return turn->is_opening_stored && tb_conversation_is_shared(tb_turn_conversation(turn));
}

void tb_turn_end_without_log(tb_turn_t *turn) {
    tb_err_t cause;
    tb_err_set(&cause, TB_LOG_REPLACED_FORMAT,
               TB_FMT(tb_conversation_id_name(tb_str(turn->place.conversation_name))));
    give_up(turn, cause.text, "retry the turn");
}

static void on_ready(tb_queue_place_t *place) {
    tb_turn_t *turn = TURN_AT(place);
    const tb_conversation_api_t api = tb_conversation_api(tb_turn_conversation(turn));
    turn->waits_for_log = false;
    if (has_lost_its_log(turn)) {
        tb_turn_end_without_log(turn);
    } else if (turn->awaits_whole_log) {
        turn->awaits_whole_log = false;
        turn->kind->opened(turn->content);
    } else if (turn->state != QUEUED) {
        tb_turn_log_progress(turn);
    } else if (api != TB_API_NONE && api != turn->kind->api) {
        refuse_other_api(turn);
    } else {
        turn->kind->begin(turn->content);
    }
}

/* Nothing of a relayed turn's record was written, because another replica came first. The record is
 * planned again once the conversation has caught up. */
static void handle_lost_race(tb_turn_t *turn) {
    if (turn->is_opening_stored) {
        turn->state = RUNNING;
        turn->waits_for_log = true;
        tb_queue_put_back(&turn->place);
    } else if (turn->ending) {
        turn->kind->ending_logged(turn->content, turn->ending); /* The log has nothing to end. */
    } else {
        turn->state = QUEUED;
        tb_queue_put_back(&turn->place);
    }
}

static void handle_failed_append(tb_turn_t *turn, tb_log_status_t status, const char *cause) {
    const bool is_outdated =
        status == TB_LOG_BEHIND || status == TB_LOG_HOLD_LOST || status == TB_LOG_REPLACED;
    const bool is_untouched = !turn->is_opening_stored && !turn->ending;
    if (is_outdated && turn->kind->api == TB_API_HTTP) {
        handle_lost_race(turn);
    } else if (is_untouched &&
               (status == TB_LOG_AWAY || (status == TB_LOG_HOLD_LOST && turn->was_put_back))) {
        tb_turn_refuse(turn, TB_STATUS_UNAVAILABLE, cause);
    } else if ((status == TB_LOG_CHANGED || is_outdated) && is_untouched && !turn->was_put_back) {
        /* The log has been repaired or restored, or has gone on elsewhere. The turn starts over,
         * once, on the history as it now is, and the agent need not notice. */
        turn->was_put_back = true;
        turn->state = QUEUED;
        tb_queue_put_back(&turn->place);
    } else if ((status == TB_LOG_AWAY || status == TB_LOG_UNANSWERED ||
                status == TB_LOG_HOLD_LOST) &&
               is_stored_in_database(turn)) {
        give_up_on_database(turn, cause);
    } else if (turn->is_opening_stored || turn->kind->api == TB_API_HTTP) {
        give_up(turn, cause, "retry the turn");
    } else if (status == TB_LOG_UNANSWERED || status == TB_LOG_AWAY) {
        give_up(turn, cause,
                "send this request again; it may have been stored, and is then not doubled");
    } else {
        give_up(turn, cause, "send this request again, since it was not stored");
    }
}

static void on_appended(tb_queue_place_t *place, tb_log_status_t status, const char *cause) {
    tb_turn_t *turn = TURN_AT(place);
    turn->waits_for_log = false;
    turn->database_deadline = 0;
    if (status != TB_LOG_DONE) {
        handle_failed_append(turn, status, cause);
    } else if (turn->state == LOGGING_OPENING) {
        turn->is_opening_stored = true;
        turn->log_id = tb_conversation_log_id(tb_turn_conversation(turn));
        turn->kind->opened(turn->content);
    } else if (turn->state == LOGGING_FALLBACK) {
        tb_attempt_free(turn->attempt);
        turn->attempt = NULL;
        tb_record_replace(&turn->fallback, NULL);
        turn->kind->opened(turn->content);
    } else if (turn->state == RUNNING) {
        tb_record_replace(&turn->progress, NULL);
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
    else if (status == TB_STATUS_UNAVAILABLE && is_stored_in_database(turn))
        give_up_on_database(turn, cause);
    else
        give_up(turn, cause, "retry the turn");
}

static tb_ms_t patience_of(const tb_turn_t *turn) {
    const bool was_refused = turn->ending && turn->ending->type == TB_RECORD_FAILED &&
                             turn->ending->ending.error.is_database_outage;
    return turn->state == LOGGING_OPENING || was_refused ? OPENING_PATIENCE : ANSWER_PATIENCE;
}

static bool waits_for_database(tb_queue_place_t *place) {
    tb_turn_t *turn = TURN_AT(place);
    const tb_ms_t now = tb_host_now(tb_turn_host(turn));
    if (turn->state == QUEUED)
        return false;
    if (turn->database_deadline == 0)
        turn->database_deadline = now + patience_of(turn);
    return now < turn->database_deadline;
}

/* ---- Opening ---- */

void tb_turns_add(tb_turns_t *turns, const tb_turn_spec_t *spec) {
    static const tb_queue_handlers_t handlers = {.ready = on_ready,
                                                 .appended = on_appended,
                                                 .load_failed = on_load_failed,
                                                 .waits_for_database = waits_for_database};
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
    if (tb_turn_conf(turn)->tracing.otlp_url[0])
        turn->span = tb_span_new(spec->agent->origin);
    *spec->turn = spec->agent->turn = turn;
    tb_list_append(&turns->open, &turn->link);
    tb_admission_enter(turns->admission, &turn->admitted, tb_turn_client(turn),
                       tb_turn_is_agents(turn));
    tb_memory_set_client(&turn->memory, tb_turn_client(turn));
    tb_turn_count_memory(turn, spec->bytes);
    if (!tb_turn_ask_for_place(turn))
        tb_queue_join(turns->queues, &turn->place);
}
