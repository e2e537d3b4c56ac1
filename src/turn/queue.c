#include "conversation/window.h"
#include "core/utf8.h"
#include "history/limits.h"
#include "turn/state.h"
#include "turn/tools.h"

#include <stdarg.h>
#include <stdio.h>

/* ---- Telling the agent ---- */

/* Frees the turn, and returns its agent, if it has one, for the last word. */
static tb_agent_t *retire(tb_turn_t *turn) {
    tb_agent_t *agent = turn->agent;
    if (agent)
        agent->turn = NULL;
    tb_list_remove(&turn->place);
    turn->lane->turn_count--;
    if (turn->lane->active == turn)
        turn->lane->active = NULL;
    tb_turn_free(turn);
    return agent;
}

static void refuse(tb_turn_t *turn, tb_status_t status, const char *cause) {
    turn->lane->engine->stats.refused[status] += turn->agent != NULL;
    tb_inbox_turn_refused(turn, status, cause);
    tb_agent_t *agent = retire(turn);
    if (agent)
        agent->refuse(agent, status, cause);
}

void tb_lane_refuse(tb_turn_t *turn, tb_status_t status, const char *cause) {
    tb_conversation_t *lane = turn->lane;
    refuse(turn, status, cause);
    tb_lane_rest_if_idle(lane);
}

static void conclude(tb_turn_t *turn, const tb_event_t *event, const tb_record_t *answer) {
    tb_inbox_turn_ended(turn, event, answer);
    tb_agent_t *agent = retire(turn);
    if (agent)
        agent->event(agent, event);
}

/* `ending` is NULL for a turn that called no model. */
static void conclude_with(tb_turn_t *turn, const tb_record_t *ending) {
    tb_event_t event = {TB_EVENT_COMPLETE,
                        .answer = {.msg.role = TB_ASSISTANT, .stop = TB_END_TURN}};
    if (ending && ending->type == TB_RECORD_MESSAGE) {
        event.answer = ending->message;
        event.answer.is_replay = ending != turn->ending;
        event.answer.msg.provider_state = TB_STR("");
    } else if (ending) {
        event = (tb_event_t){TB_EVENT_ERROR, .error = ending->ending.error};
    }
    tb_record_hold(ending);
    conclude(turn, &event, event.type == TB_EVENT_COMPLETE ? ending : NULL);
    tb_record_free(ending);
}

static void tell_began(const tb_turn_t *turn, bool is_replay) {
    if (turn->agent && turn->agent->began)
        turn->agent->began(turn->agent, turn->lane->conversation.setup.tools, is_replay);
}

/* Streams a logged answer as if it were new, for agents that read only the deltas. */
static void replay(tb_turn_t *turn, const tb_record_t *answer) {
    tb_agent_t *agent = turn->agent;
    const tb_message_t *msg = answer ? &answer->message.msg : &(tb_message_t){0};
    tell_began(turn, true);
    for (size_t i = 0; i < msg->block_count; i++)
        if (msg->blocks[i].type == TB_TEXT)
            agent->event(agent, &(tb_event_t){TB_EVENT_TEXT, .text = msg->blocks[i].data});
    for (size_t i = 0; i < msg->call_count; i++) {
        agent->event(agent, &(tb_event_t){TB_EVENT_CALL_START, .call = msg->calls[i]});
        agent->event(agent, &(tb_event_t){TB_EVENT_CALL_INPUT, .text = msg->calls[i].input});
    }
    conclude_with(turn, answer);
}

/* ---- Beginning a turn ---- */

static bool same_system(const tb_record_t *record, const tb_record_t *current) {
    return tb_str_eq(record->system, current ? current->system : TB_STR(""));
}

/* The turn's records are its own until now, so they can still be numbered. */
static void add_to_log(tb_conversation_t *lane, const tb_record_t *record) {
    ((tb_record_t *)record)->turn = lane->conversation.last_turn + 1;
    tb_records_add(&lane->appending, tb_record_hold(record));
}

static void log_start(tb_turn_t *turn) {
    tb_conversation_t *lane = turn->lane;
    tb_list_remove(&turn->place);
    turn->state = TB_LOGGING;
    lane->active = turn;
    lane->engine->host->append(lane->log, &lane->appending);
}

static void log_reset(tb_turn_t *turn) {
    tb_conversation_t *lane = turn->lane;
    const uint64_t last_turn = lane->conversation.last_turn;
    if (last_turn == 0 && lane->conversation.count == 0) {
        tb_err_t err;
        tb_err_set(&err, "conversation \"%s\" has no history; check its name", lane->name);
        refuse(turn, TB_STATUS_UNKNOWN, err.text);
        return;
    }
    tb_records_add(&lane->appending, tb_record_new(TB_RECORD_RESET, last_turn + 1));
    log_start(turn);
}

static void log_request(tb_turn_t *turn) {
    tb_conversation_t *lane = turn->lane;
    const tb_history_t *conversation = &lane->conversation;
    tb_valid_request_t *intake = &turn->intake;
    /* A person who says the same thing again means it. */
    const bool is_new = turn->follows_delivery && intake->start->start.request_id.len == 0;
    const bool is_repeat =
        !is_new && tb_history_has(conversation, intake->start, &intake->messages);
    intake->start->start.messages = is_repeat ? 0 : intake->messages.count;
    add_to_log(lane, intake->start);
    if (intake->system && !same_system(intake->system, conversation->setup.system))
        add_to_log(lane, intake->system);
    const tb_record_t *tools =
        tb_tools_update(tb_turn_routes(intake->start) ? NULL : conversation->setup.tools, intake);
    if (tools)
        add_to_log(lane, tools);
    tb_record_free(tools);
    for (size_t i = 0; i < intake->start->start.messages; i++)
        add_to_log(lane, intake->messages.items[i]);
    log_start(turn);
}

static tb_status_t choose_model(const tb_turn_t *turn, tb_err_t *err) {
    const tb_history_t *conversation = &turn->lane->conversation;
    tb_record_t *start = turn->intake.start;
    const bool remembered = start->start.model.len == 0 && conversation->remembered;
    const tb_model_t *model = tb_engine_model(
        turn->lane->engine, (remembered ? conversation->remembered : start)->start.model, err);
    if (!model && remembered)
        tb_err_set(err, "this conversation's model has gone: %s", err->text);
    if (!model)
        return TB_STATUS_UNKNOWN;
    if (turn->intake.messages.count == 0 && conversation->count == 0) {
        tb_err_set(err, "the conversation is empty and the turn has no messages; send one");
        return TB_STATUS_INVALID;
    }
    start->start.model = tb_pool_copy(start->pool, tb_str(model->name));
    return TB_STATUS_ACCEPTED;
}

/* Only an answer frees messages, so turns that finish, fail or are cancelled could pile them up. */
static tb_status_t check_unanswered(const tb_turn_t *turn, tb_err_t *err) {
    const tb_conversation_t *lane = turn->lane;
    const uint32_t max = lane->engine->conf->history.max_unanswered_mib;
    if (max == 0 || turn->intake.messages.count == 0 ||
        tb_history_unanswered_size(&lane->conversation) <= max * TB_MIB ||
        tb_history_has(&lane->conversation, turn->intake.start, &turn->intake.messages))
        return TB_STATUS_ACCEPTED;
    tb_err_set(err,
               "the conversation's unanswered messages are past the limit of %u MiB; send a turn "
               "with no messages to have them answered, or raise history.max_unanswered_mib",
               max);
    return TB_STATUS_OVER_LIMIT;
}

static void begin(tb_turn_t *turn) {
    const tb_record_t *start = turn->intake.start;
    if (turn->is_reset) {
        log_reset(turn);
        return;
    }
    if (tb_turn_routes(start) && !turn->lane->router_log) {
        tb_lane_open_router_log(turn->lane);
        return;
    }
    const tb_outcome_t *outcome =
        tb_outcomes_find(&turn->lane->conversation.outcomes, start->start.request_id);
    if (outcome && (outcome->answer || outcome->start->start.finish)) {
        replay(turn, outcome->answer);
        return;
    }
    tb_err_t err;
    tb_status_t status = check_unanswered(turn, &err);
    if (status == TB_STATUS_ACCEPTED && !start->start.finish)
        status = choose_model(turn, &err);
    if (status == TB_STATUS_ACCEPTED)
        log_request(turn);
    else
        refuse(turn, status, err.text);
}

static bool answers_one_of(const tb_turn_t *turn, const tb_map_t *calls) {
    for (size_t i = 0; i < turn->intake.messages.count; i++) {
        const tb_message_t *msg = &turn->intake.messages.items[i]->message.msg;
        if (msg->role == TB_TOOL && tb_map_get(calls, msg->call_id.ptr))
            return true;
    }
    return false;
}

static tb_turn_t *next_turn(const tb_conversation_t *lane) {
    tb_map_t calls = {0};
    if (lane->turn_count > 1)
        tb_history_open_calls(&lane->conversation, &calls);
    tb_link_t *link = tb_list_first(&lane->queue);
    while (link && !answers_one_of(TB_OWNER(link, tb_turn_t, place), &calls))
        link = tb_list_next(&lane->queue, link);
    tb_map_clear(&calls);
    return TB_OWNER(link ? link : tb_list_first(&lane->queue), tb_turn_t, place);
}

/* May unload the lane. */
static void advance(tb_conversation_t *lane) {
    while (lane->loaded && !lane->active && lane->turn_count > 0)
        begin(next_turn(lane));
    tb_lane_rest_if_idle(lane);
}

void tb_lane_add(tb_engine_t *engine, tb_turn_t *turn) {
    tb_conversation_t *lane = tb_lane_need(engine, turn->intake.conversation);
    turn->lane = lane;
    (turn->is_reset ? tb_list_prepend : tb_list_append)(&lane->queue, &turn->place);
    lane->turn_count++;
    tb_log(TB_DEBUG, "conversation \"%s\": queued a turn", lane->name);
    advance(lane);
}

/* ---- Ending a turn ---- */

static bool ends_in_router_log(const tb_turn_t *turn) {
    return turn->state == TB_ENDING && turn->ending->type == TB_RECORD_MESSAGE &&
           tb_turn_routes(turn->intake.start);
}

static void log_ending(tb_turn_t *turn) {
    tb_conversation_t *lane = turn->lane;
    const tb_record_t *ending = turn->ending;
    tb_records_add(&lane->appending, tb_record_hold(ending));
    if (ending->type == TB_RECORD_FAILED && ending->ending.error.kind == TB_ERROR_INPUT) {
        tb_record_t *dropped = tb_record_new(TB_RECORD_DROPPED, ending->turn);
        dropped->dropped.since = tb_history_suspects(&lane->conversation);
        tb_records_add(&lane->appending, dropped);
    }
    turn->state = TB_ENDING;
    lane->engine->host->append(ends_in_router_log(turn) ? lane->router_log : lane->log,
                               &lane->appending);
}

void tb_lane_end(tb_turn_t *turn, tb_record_t *ending) {
    if (turn->ending) {
        tb_record_free(ending);
        return;
    }
    /* The original's Job calls the provider before it claims the turn. */
    if (ending->type != TB_RECORD_MESSAGE)
        ending->ending.is_unsent = turn->state != TB_STREAMING && !turn->peer[0];
    tb_budget_charge(turn, ending);
    turn->ending = ending;
    turn->deadline = TB_NEVER;
    tb_dispatch_remove(turn);
    if (turn->state != TB_LOGGING)
        log_ending(turn);
}

void tb_lane_fail(tb_turn_t *turn, const tb_turn_error_t *fault) {
    tb_record_t *ending = tb_record_new(TB_RECORD_FAILED, turn->intake.start->turn);
    ending->ending.error = *fault;
    ending->ending.error.message =
        tb_validate_text(ending->pool, tb_utf8_cut(fault->message, TB_ERROR_TEXT_MAX));
    ending->ending.text = tb_pool_copy(ending->pool, tb_buf_str(&turn->text));
    tb_lane_end(turn, ending);
}

void tb_lane_failf(tb_turn_t *turn, int32_t code, tb_error_kind_t kind, const char *format, ...) {
    if (turn->ending)
        return;
    tb_err_t cause;
    va_list args;
    va_start(args, format);
    vsnprintf(cause.text, sizeof cause.text, format, args);
    va_end(args);
    tb_log(TB_WARN, "conversation \"%s\": %s", turn->lane->name, cause.text);
    tb_lane_fail(turn, &(tb_turn_error_t){code, kind, .message = tb_str(cause.text)});
}

/* ---- What the log answers ---- */

static void apply(tb_conversation_t *lane, const tb_record_t *record, bool is_routed) {
    if (is_routed)
        tb_history_apply_routed(&lane->conversation, record);
    else
        tb_history_apply(&lane->conversation, record);
}

/* The router's log is opened only once the other has been read. */
void tb_engine_loaded(tb_conversation_t *lane, const tb_record_t *record) {
    apply(lane, record, lane->router_log != NULL);
}

/* True if the window has to move, which is logged before the turn goes on. */
static bool move_window(const tb_turn_t *turn) {
    tb_conversation_t *lane = turn->lane;
    const tb_model_t *model = tb_conf_model(lane->engine->conf, turn->intake.start->start.model);
    const tb_record_t *record = model ? tb_window_plan(&lane->conversation, model) : NULL;
    if (!record)
        return false;
    tb_records_add(&lane->appending, record);
    lane->engine->host->append(lane->log, &lane->appending);
    return true;
}

static void appended(tb_turn_t *turn) {
    tb_conversation_t *lane = turn->lane;
    for (size_t i = 0; i < lane->appending.count; i++)
        apply(lane, lane->appending.items[i], ends_in_router_log(turn));
    tb_records_free(&lane->appending);
    if (turn->state == TB_LOGGING)
        tell_began(turn, false);
    if (turn->state == TB_ENDING) {
        conclude_with(turn, turn->ending);
    } else if (turn->intake.start->start.finish) {
        conclude_with(turn, NULL);
    } else if (turn->ending) {
        log_ending(turn);
    } else if (!move_window(turn)) {
        turn->deadline = lane->engine->host->now() + lane->engine->conf->turns.timeout;
        tb_engine_wake_by(lane->engine, turn->deadline);
        tb_dispatch_add(turn);
    }
}

/* A router's log that cannot be read stops only the router's turns. */
static void load_failed(tb_conversation_t *lane, tb_status_t status, const char *cause) {
    lane->loaded = lane->router_log != NULL;
    tb_lane_close_router_log(lane);
    TB_LIST_EACH (link, &lane->queue) {
        tb_turn_t *turn = TB_OWNER(link, tb_turn_t, place);
        if (!lane->loaded || tb_turn_routes(turn->intake.start))
            refuse(turn, status, cause);
    }
}

/* Only the disk knows how much of the append it took, so the conversation is read again. */
static void append_failed(tb_turn_t *turn, tb_log_status_t status, const char *cause) {
    tb_conversation_t *lane = turn->lane;
    const bool was_stored = lane->conversation.latest == turn->intake.start;
    if (status == TB_LOG_CHANGED && !was_stored && !turn->ending && !turn->was_put_back) {
        /* The operator has repaired or restored the file, which the agent need not notice. */
        turn->was_put_back = true;
        turn->state = TB_QUEUED;
        tb_list_prepend(&lane->queue, &turn->place);
        lane->active = NULL;
    } else {
        tb_err_t err;
        tb_err_set(&err, "%s, and then %s", cause,
                   was_stored ? "retry the turn"
                              : "send this request again, since it was not stored");
        conclude(turn, &(tb_event_t){TB_EVENT_ERROR, .error = {507, .message = tb_str(err.text)}},
                 NULL);
    }
    lane->loaded = false;
    if (lane->turn_count > 0)
        tb_lane_read_again(lane);
}

void tb_engine_log_done(tb_conversation_t *lane, tb_log_status_t status, const char *cause) {
    tb_engine_t *engine = lane->engine;
    engine->stats.log_failures += status != TB_LOG_DONE;
    if (lane->active && status == TB_LOG_DONE)
        appended(lane->active);
    else if (lane->active)
        append_failed(lane->active, status, cause);
    else if (status == TB_LOG_DONE)
        lane->loaded = true;
    else
        load_failed(lane, status == TB_LOG_DAMAGED ? TB_STATUS_DAMAGED : TB_STATUS_UNAVAILABLE,
                    cause);
    advance(lane);
    tb_dispatch_run(engine);
}
