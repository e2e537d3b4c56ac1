#include "turn/turn.h"

#include "turn/admission.h"
#include "turn/attempt.h"
#include "turn/ending.h"
#include "turn/opening.h"
#include "turn/queue.h"

#include <stdlib.h>

struct tb_turns {
    tb_turns_deps_t deps;
    tb_admission_t *admission;
    tb_queues_t *queues;
    tb_totals_t *totals;
    const tb_turn_observer_t *observer;
    void *observer_ctx;
    tb_list_t open;
    uint64_t refused[TB_STATUS_COUNT];
    struct {
        tb_ms_t deadline;
        void (*emptied)(void *ctx); /* NULL until the drain begins. */
        void *ctx;
    } drain;
};

typedef enum {
    QUEUED,
    LOGGING_OPENING, /* Or a record that makes room for the turn's request. */
    RUNNING,
    LOGGING_ENDING,
} state_t;

struct tb_turn {
    tb_link_t link;
    tb_turns_t *turns;
    tb_valid_request_t request;
    tb_queue_place_t place;
    tb_agent_t *agent; /* NULL once it has hung up. */
    void *observer_tag;

    state_t state;
    tb_ms_t arrived;
    tb_ms_t deadline; /* TB_NEVER unless it is RUNNING. */
    bool was_put_back, has_streamed;
    tb_attempt_t *attempt;
    /* Set once. During LOGGING_OPENING it waits here until the opening has been synced. */
    const tb_record_t *ending;
};

#define TURN_AT(queue_place) TB_OWNER(queue_place, tb_turn_t, place)

static const tb_conf_t *conf_of(const tb_turn_t *turn) {
    return tb_host_conf(turn->turns->deps.host);
}

static const tb_history_t *history_of(const tb_turn_t *turn) {
    return tb_conversation_history(tb_queue_conversation(&turn->place));
}

static const char *model_name_of(const tb_turn_t *turn) {
    return turn->request.start->start.model.ptr;
}

static bool calls_a_model(const tb_turn_t *turn) {
    return !turn->request.start->start.finish;
}

static tb_ms_t age_of(const tb_turn_t *turn) {
    return tb_host_now(turn->turns->deps.host) - turn->arrived;
}

/* ---- The last word to the agent ---- */

static void check_emptied(const tb_turns_t *turns) {
    if (turns->drain.emptied && tb_admission_open_turns(turns->admission) == 0)
        turns->drain.emptied(turns->drain.ctx);
}

/* Frees the turn. Returns its agent, or NULL if that has hung up. */
static tb_agent_t *close_turn(tb_turn_t *turn) {
    tb_turns_t *turns = turn->turns;
    tb_agent_t *agent = turn->agent;
    if (agent)
        agent->turn = NULL;
    tb_attempt_free(turn->attempt);
    tb_queue_leave(&turn->place);
    tb_list_remove(&turn->link);
    tb_admission_leave(turns->admission, turn->request.size);
    tb_valid_request_free(&turn->request);
    tb_record_free(turn->ending);
    free(turn);
    check_emptied(turns);
    return agent;
}

/* For a turn that has logged nothing. */
static void refuse(tb_turn_t *turn, tb_status_t status, const char *cause) {
    turn->turns->refused[status] += turn->agent != NULL;
    turn->turns->observer->refused(turn->observer_tag, status, cause);
    tb_agent_t *agent = close_turn(turn);
    if (agent)
        agent->refuse(agent, status, cause);
}

static void send_last_event(tb_turn_t *turn, const tb_event_t *event, const tb_record_t *answer) {
    const tb_turn_result_t result = {event, answer, .agent_has_left = !turn->agent};
    turn->turns->observer->ended(turn->observer_tag, &result);
    tb_agent_t *agent = close_turn(turn);
    if (agent)
        agent->event(agent, event);
}

/* `ending` is in the log, or is NULL for a turn that called no model. */
static void send_ending(tb_turn_t *turn, const tb_record_t *ending) {
    tb_event_t event = {TB_EVENT_COMPLETE,
                        .answer = {.msg.role = TB_ASSISTANT, .stop = TB_END_TURN}};
    if (ending && ending->type == TB_RECORD_MESSAGE) {
        event.answer = ending->message;
        event.answer.is_replay = ending != turn->ending;
        event.answer.msg.provider_state = TB_STR("");
    } else if (ending) {
        event = (tb_event_t){TB_EVENT_ERROR, .error = ending->ending.error};
    }
    tb_record_hold(ending); /* The event borrows from it, and outlives the turn. */
    send_last_event(turn, &event, event.type == TB_EVENT_COMPLETE ? ending : NULL);
    tb_record_free(ending);
}

static void send_began(const tb_turn_t *turn, bool is_replay) {
    if (turn->agent && turn->agent->began)
        turn->agent->began(turn->agent, tb_history_agents_prompt(history_of(turn)).tools,
                           is_replay);
}

/* Streams a logged answer as if it were new, because some agents read only the deltas. */
static void replay(tb_turn_t *turn, const tb_record_t *answer) {
    tb_agent_t *agent = turn->agent;
    const tb_message_t *msg = answer ? &answer->message.msg : &(tb_message_t){0};
    send_began(turn, true);
    for (size_t i = 0; i < msg->block_count; i++)
        if (msg->blocks[i].type == TB_TEXT)
            agent->event(agent, &(tb_event_t){TB_EVENT_TEXT, .text = msg->blocks[i].data});
    for (size_t i = 0; i < msg->call_count; i++) {
        agent->event(agent, &(tb_event_t){TB_EVENT_CALL_START, .call = msg->calls[i]});
        agent->event(agent, &(tb_event_t){TB_EVENT_CALL_INPUT, .text = msg->calls[i].input});
    }
    send_ending(turn, answer);
}

/* ---- Ending ---- */

static void log_ending(tb_turn_t *turn) {
    const tb_record_t *ending = turn->ending;
    tb_records_t records = {0};
    tb_records_add(&records, tb_record_hold(ending));
    if (ending->type == TB_RECORD_FAILED && ending->ending.error.kind == TB_ERROR_INPUT)
        tb_records_add(&records, tb_history_plan_drop(history_of(turn), ending->turn));
    const bool is_routers_answer =
        ending->type == TB_RECORD_MESSAGE && tb_turn_routes(turn->request.start);
    turn->state = LOGGING_ENDING;
    tb_conversation_append(tb_queue_conversation(&turn->place),
                           is_routers_answer ? TB_ROUTER_LOG : TB_MAIN_LOG, &records);
}

/* Takes over `ending`. */
static void end(tb_turn_t *turn, const tb_record_t *ending) {
    turn->ending = ending;
    turn->deadline = TB_NEVER;
    if (calls_a_model(turn))
        tb_totals_count_ending(turn->turns->totals, model_name_of(turn), ending, age_of(turn));
    if (turn->state == RUNNING)
        log_ending(turn);
}

/* Ends a turn that has begun and has no ending yet, whatever its attempt is doing. */
static void interrupt(tb_turn_t *turn, tb_record_t *ending) {
    if (turn->state == RUNNING)
        tb_attempt_abort(turn->attempt, ending);
    end(turn, ending);
}

static void interrupt_with_error(tb_turn_t *turn, int32_t code, const char *cause) {
    const tb_turn_error_t error =
        tb_report_own_error(turn->request.conversation, code, TB_ERROR_OTHER, cause);
    interrupt(turn, tb_ending_failed(turn->request.start->turn, &error));
}

bool tb_turn_hang_up(tb_agent_t *agent) {
    tb_turn_t *turn = agent->turn;
    if (!turn)
        return false;
    agent->turn = NULL;
    turn->agent = NULL;
    if (turn->state == QUEUED) {
        refuse(turn, TB_STATUS_UNAVAILABLE, "");
        return false;
    }
    if (!turn->ending)
        interrupt(turn, tb_ending_cancelled(turn->request.start->turn));
    tb_dispatcher_run(turn->turns->deps.dispatcher);
    return true;
}

/* ---- Running ---- */

static void on_attempt_delta(void *owner, const tb_event_t *event) {
    tb_turn_t *turn = owner;
    if (!turn->has_streamed)
        tb_totals_count_first_delta(turn->turns->totals, model_name_of(turn), age_of(turn));
    turn->has_streamed = true;
    if (event->type == TB_EVENT_TEXT)
        turn->turns->observer->text(turn->observer_tag, event->text);
    turn->agent->event(turn->agent, event);
}

/* The attempt's ending is the turn's ending. */
static void on_attempt_ended(void *turn, tb_record_t *ending) {
    end(turn, ending);
}

static void start_attempt(tb_turn_t *turn) {
    static const tb_attempt_handlers_t handlers = {.delta = on_attempt_delta,
                                                   .ended = on_attempt_ended};
    const tb_turns_deps_t *deps = &turn->turns->deps;
    const tb_attempt_spec_t spec = {.model_name = model_name_of(turn),
                                    .conversation_name = turn->request.conversation,
                                    .start = turn->request.start,
                                    .history = history_of(turn),
                                    .handlers = &handlers,
                                    .owner = turn};
    turn->attempt = tb_attempt_new(deps->dispatcher, deps->budgets, &spec);
    tb_attempt_start(turn->attempt);
    tb_dispatcher_run(deps->dispatcher);
}

/* If the window has to move, that is logged first, and this function is then called again. */
static void make_room_and_run(tb_turn_t *turn) {
    const tb_model_t *model = tb_conf_model(conf_of(turn), tb_str(model_name_of(turn)));
    const tb_record_t *room = model ? tb_history_plan_room(history_of(turn), model) : NULL;
    if (room) {
        tb_records_t records = {0};
        tb_records_add(&records, room);
        tb_conversation_append(tb_queue_conversation(&turn->place), TB_MAIN_LOG, &records);
        return;
    }
    turn->state = RUNNING;
    turn->deadline = tb_host_deadline_in(turn->turns->deps.host, conf_of(turn)->turns.timeout);
    start_attempt(turn);
}

/* ---- What the queue tells ---- */

static void on_begin(tb_queue_place_t *place) {
    tb_turn_t *turn = TURN_AT(place);
    const tb_outcome_t *outcome = tb_opening_find_replay(history_of(turn), &turn->request);
    if (outcome) {
        replay(turn, outcome->answer);
        return;
    }
    tb_records_t records = {0};
    tb_err_t err;
    const tb_status_t status =
        tb_opening_plan(conf_of(turn), history_of(turn), &turn->request, &records, &err);
    if (status != TB_STATUS_ACCEPTED) {
        refuse(turn, status, err.text);
        return;
    }
    turn->state = LOGGING_OPENING;
    tb_conversation_append(tb_queue_conversation(place), TB_MAIN_LOG, &records);
}

static void handle_logged_opening(tb_turn_t *turn) {
    send_began(turn, false);
    if (!calls_a_model(turn))
        send_ending(turn, NULL);
    else if (turn->ending)
        log_ending(turn);
    else
        make_room_and_run(turn);
}

static void handle_failed_append(tb_turn_t *turn, tb_log_status_t status, const char *cause) {
    const bool is_opening_stored = tb_history_latest_start(history_of(turn)) == turn->request.start;
    /* The operator has repaired or restored the file. The turn starts over, once, on the history
     * as it now is, and the agent need not notice. */
    if (status == TB_LOG_CHANGED && !is_opening_stored && !turn->ending && !turn->was_put_back) {
        turn->was_put_back = true;
        turn->state = QUEUED;
        tb_queue_put_back(&turn->place);
        return;
    }
    const char *advice = "send this request again, since it was not stored";
    if (is_opening_stored)
        advice = "retry the turn";
    else if (status == TB_LOG_UNANSWERED)
        advice = "send this request again; it may have been stored, and is then not doubled";
    tb_err_t err;
    tb_err_set(&err, "%s, and then %s", cause, advice);
    const tb_event_t event = {TB_EVENT_ERROR,
                              .error = tb_own_error(TB_LOG_FAILURE_CODE, TB_ERROR_OTHER, err.text)};
    send_last_event(turn, &event, NULL);
}

static void on_appended(tb_queue_place_t *place, tb_log_status_t status, const char *cause) {
    tb_turn_t *turn = TURN_AT(place);
    if (status != TB_LOG_DONE)
        handle_failed_append(turn, status, cause);
    else if (turn->state == LOGGING_OPENING)
        handle_logged_opening(turn);
    else
        send_ending(turn, turn->ending);
}

static void on_load_failed(tb_queue_place_t *place, tb_log_status_t status, const char *cause) {
    refuse(TURN_AT(place), status == TB_LOG_DAMAGED ? TB_STATUS_DAMAGED : TB_STATUS_UNAVAILABLE,
           cause);
}

/* ---- Opening ---- */

static tb_status_t admit(const tb_turns_t *turns, const tb_valid_request_t *request,
                         tb_err_t *err) {
    const tb_applicant_t applicant = {
        .conversation_name = request->conversation,
        .turns_ahead = tb_queue_length(turns->queues, request->conversation),
        .model = request->start->start.model,
        .bytes = request->size,
        .is_from_operator = request->is_reset,
    };
    return tb_admission_check(turns->admission, &applicant, err);
}

/* Takes over `request`. */
static void add_turn(tb_turns_t *turns, const tb_valid_request_t *request, tb_agent_t *agent,
                     void *observer_tag) {
    tb_turn_t *turn = tb_alloc(sizeof *turn);
    *turn = (tb_turn_t){.turns = turns,
                        .request = *request,
                        .place.request = &turn->request,
                        .agent = agent,
                        .observer_tag = observer_tag,
                        .state = QUEUED,
                        .arrived = tb_host_now(turns->deps.host),
                        .deadline = TB_NEVER};
    agent->turn = turn;
    tb_list_append(&turns->open, &turn->link);
    tb_admission_enter(turns->admission, request->size);
    tb_queue_join(turns->queues, &turn->place);
}

static tb_status_t try_open(tb_turns_t *turns, const tb_request_t *request, bool is_reset,
                            tb_agent_t *agent, tb_err_t *err) {
    tb_valid_request_t valid;
    tb_status_t status = tb_validate_request(request, &valid, err);
    valid.is_reset = is_reset;
    if (status == TB_STATUS_ACCEPTED)
        status = admit(turns, &valid, err);
    if (status == TB_STATUS_ACCEPTED) {
        void *tag = turns->observer->opening(turns->observer_ctx, &valid, err);
        if (tag) {
            add_turn(turns, &valid, agent, tag);
            return TB_STATUS_ACCEPTED;
        }
        status = TB_STATUS_UNAVAILABLE;
    }
    tb_valid_request_free(&valid);
    turns->refused[status]++;
    return status;
}

void tb_turn_open(tb_turns_t *turns, const tb_request_t *request, tb_agent_t *agent) {
    tb_request_t completed = *request;
    turns->observer->arriving(turns->observer_ctx, &completed);
    tb_err_t err;
    const tb_status_t status = try_open(turns, &completed, false, agent, &err);
    if (status == TB_STATUS_ACCEPTED)
        return;
    turns->observer->rejected(turns->observer_ctx, request, status, err.text);
    agent->refuse(agent, status, err.text);
}

void tb_turn_open_reset(tb_turns_t *turns, tb_str_t conversation, tb_agent_t *agent) {
    const tb_request_t request = {.conversation = conversation, .finish = true};
    tb_err_t err;
    const tb_status_t status = try_open(turns, &request, true, agent, &err);
    if (status != TB_STATUS_ACCEPTED)
        agent->refuse(agent, status, err.text);
}

/* ---- Deadlines and draining ---- */

static void stop_for_drain(tb_turn_t *turn) {
    if (turn->state == QUEUED)
        refuse(turn, TB_STATUS_UNAVAILABLE, "the controller stopped before this turn began");
    else if (!turn->ending)
        interrupt_with_error(turn, 503,
                             "the controller is stopping, and this turn outlasted "
                             "grpc.drain_timeout; retry it once the controller is back");
}

static void time_out(tb_turn_t *turn) {
    tb_err_t err;
    tb_err_set(&err, "the turn timed out after %g s; retry it, or raise turns.timeout",
               TB_SECONDS(conf_of(turn)->turns.timeout));
    interrupt_with_error(turn, 504, err.text);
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
}

void tb_turns_drain(tb_turns_t *turns, tb_ms_t deadline, void (*emptied)(void *ctx), void *ctx) {
    tb_admission_close(turns->admission);
    turns->drain.deadline = deadline;
    turns->drain.emptied = emptied;
    turns->drain.ctx = ctx;
    tb_host_wake_by(turns->deps.host, deadline);
    check_emptied(turns);
}

bool tb_turns_are_draining(const tb_turns_t *turns) {
    return tb_admission_is_closed(turns->admission);
}

/* ---- All turns ---- */

tb_turns_t *tb_turns_new(const tb_turns_deps_t *deps) {
    static const tb_queue_handlers_t handlers = {
        .begin = on_begin, .appended = on_appended, .load_failed = on_load_failed};
    tb_turns_t *turns = tb_alloc(sizeof *turns);
    turns->deps = *deps;
    turns->admission = tb_admission_new(deps->host, deps->scheduler);
    turns->queues = tb_queues_new(deps->conversations, &handlers);
    turns->totals = tb_totals_new();
    turns->drain.deadline = TB_NEVER;
    tb_list_init(&turns->open);
    return turns;
}

void tb_turns_free(tb_turns_t *turns) {
    tb_totals_free(turns->totals);
    tb_queues_free(turns->queues);
    tb_admission_free(turns->admission);
    free(turns);
}

void tb_turns_set_observer(tb_turns_t *turns, const tb_turn_observer_t *observer, void *ctx) {
    turns->observer = observer;
    turns->observer_ctx = ctx;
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
