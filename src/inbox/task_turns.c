#include "inbox/inbox_state.h"

#include <stdlib.h>

static void on_turn_arriving(void *inbox, tb_request_t *request) {
    char conversation[TB_CONVERSATION_SIZE];
    tb_request_conversation(request, conversation);
    const tb_task_t *task = tb_task_find(inbox, tb_client_or_default(request->client),
                                         request->reply_to, tb_str(conversation));
    if (task && !task->has_chosen_model && request->model.len == 0 && !request->finish)
        request->model = tb_str(task->message->model);
}

static void attach_turn(tb_task_t *task, tb_watched_turn_t *turn) {
    turn->has_new_message = !task->has_had_turn && !task->message->is_repeat;
    turn->takes_messages_model = !task->has_chosen_model;
    turn->number_in_task = ++task->turn_count;
    if (turn->conversation[0]) /* A proxy asks before the request is checked. */
        memcpy(task->message->conversation, turn->conversation, sizeof turn->conversation);
    tb_task_begin(task);
    turn->task = task;
    tb_list_append(&task->open_turns, &turn->link);
    task->has_had_turn = true;
    task->has_chosen_model = task->has_chosen_model || !turn->asks_router;
    task->has_last_error = false;
}

static bool are_all_failed_results(const tb_records_t *messages) {
    for (size_t i = 0; i < messages->count; i++)
        if (!messages->items[i]->message.msg.is_error)
            return false;
    return messages->count > 0;
}

tb_status_t tb_inbox_watch_turn(tb_inbox_t *inbox, const tb_opening_turn_t *info,
                                tb_watched_turn_t **watched, tb_err_t *err) {
    const tb_str_t reply_to = info->reply_to;
    const bool is_agents = info->purpose == TB_FOR_AGENT;
    const bool is_cancelled =
        is_agents && tb_cancellations_cover(inbox->cancellations, info->conversation, reply_to);
    if (is_cancelled && !info->finishes) {
        tb_err_set(err, TB_CANCELLED_TASK_ADVICE);
        return TB_STATUS_UNKNOWN;
    }
    tb_task_t *task =
        is_agents ? tb_task_find(inbox, info->client, reply_to, tb_str(info->conversation)) : NULL;
    if (!task && reply_to.len > 0 && !inbox->is_restored &&
        tb_host_conf(inbox->host)->channel_count > 0) {
        tb_err_set(err, "the controller has not read its inbox yet; try again");
        return TB_STATUS_UNAVAILABLE;
    }
    tb_watched_turn_t *turn = *watched = tb_alloc(sizeof *turn);
    turn->inbox = inbox;
    turn->purpose = info->purpose;
    turn->finishes = info->finishes;
    turn->is_cancelled = is_cancelled;
    turn->asks_router = info->names_router && !info->finishes;
    turn->gives_up = info->finishes && info->has_only_failed_results;
    turn->names_message = reply_to.len > 0;
    tb_str_copy(turn->conversation, sizeof turn->conversation, tb_str(info->conversation));
    if (task)
        attach_turn(task, turn);
    if (is_agents)
        tb_list_append(&inbox->agents_turns, &turn->inbox_link);
    return TB_STATUS_ACCEPTED;
}

static tb_status_t on_turn_opening(void *inbox, tb_valid_request_t *request,
                                   tb_turn_t *const *opening, void **tag, tb_err_t *err) {
    const tb_record_t *start = request->start;
    const tb_opening_turn_t info = {.purpose = request->purpose,
                                    .client = start->start.client,
                                    .reply_to = start->start.reply_to,
                                    .conversation = request->conversation,
                                    .finishes = start->start.finish,
                                    .names_router = tb_turn_routes(start),
                                    .has_only_failed_results =
                                        are_all_failed_results(&request->messages)};
    tb_watched_turn_t *turn;
    const tb_status_t status = tb_inbox_watch_turn(inbox, &info, &turn, err);
    if (status != TB_STATUS_ACCEPTED)
        return status;
    turn->turn = opening;
    request->has_new_message = turn->has_new_message;
    *tag = turn;
    return status;
}

/* For a turn that has ended. If it is our own or a cancelled task's, frees it and returns true. */
static bool end_unless_agents_work(tb_watched_turn_t *turn) {
    tb_inbox_t *inbox = turn->inbox;
    tb_list_remove(&turn->inbox_link);
    if (turn->purpose == TB_FOR_AGENT && !turn->is_cancelled)
        return false;
    if (turn->purpose == TB_FOR_RESET)
        tb_tool_loop_end(inbox->tool_loops, turn->conversation);
    if (turn->is_cancelled && turn->finishes)
        tb_cancellations_note_finish(inbox->cancellations, turn->conversation);
    tb_inbox_deliver_soon(inbox);
    tb_task_detach_turn(turn);
    free(turn);
    return true;
}

static void on_turn_text(void *tag, tb_str_t text) {
    tb_watched_turn_t *turn = tag;
    if (turn->asks_router)
        return;
    turn->has_had_text = true;
    tb_watchers_text(&turn->inbox->watchers, text);
    if (!turn->task || !turn->task->message->handlers->text)
        return;
    turn->has_shown_text = true;
    turn->task->message->handlers->text(turn->task->message, text);
}

tb_turn_error_t tb_inbox_refusal_error(tb_status_t status, const char *cause) {
    switch (status) {
    case TB_STATUS_UNAVAILABLE:
        return tb_own_error(503, TB_ERROR_OTHER, cause);
    case TB_STATUS_OVER_RATE:
    case TB_STATUS_OVER_CONCURRENCY:
        return tb_own_error(429, TB_ERROR_OTHER, cause);
    case TB_STATUS_DAMAGED:
        return tb_own_error(500, TB_ERROR_CONFIG, cause);
    case TB_STATUS_UNKNOWN:
        return tb_own_error(400, TB_ERROR_CONFIG, cause);
    default:
        return tb_own_error(400, TB_ERROR_OTHER, cause);
    }
}

/* An agent whose turn was refused may well give up, so it gets only a short time to try again.
 * `task` may be NULL. */
static void handle_refusal(tb_inbox_t *inbox, tb_task_t *task, const char *conversation,
                           tb_turn_error_t error) {
    if (task) {
        tb_task_begin(task);
        tb_task_await_retry(task, error, 0);
    }
    tb_tool_loop_set_duration(inbox->tool_loops, conversation, TB_RETRY_GRACE);
    tb_inbox_deliver_soon(inbox);
}

void tb_inbox_request_refused(tb_inbox_t *inbox, const tb_request_t *request, tb_status_t status,
                              const char *cause) {
    char conversation[TB_CONVERSATION_SIZE];
    tb_request_conversation(request, conversation);
    handle_refusal(inbox,
                   tb_task_find(inbox, tb_client_or_default(request->client), request->reply_to,
                                tb_str(conversation)),
                   conversation, tb_inbox_refusal_error(status, cause));
}

static void on_turn_rejected(void *inbox, const tb_request_t *request, tb_status_t status,
                             const char *cause) {
    tb_inbox_request_refused(inbox, request, status, cause);
}

void tb_watched_turn_refuse(tb_watched_turn_t *turn, tb_turn_error_t error) {
    if (end_unless_agents_work(turn))
        return;
    if (turn->task)
        turn->task->has_chosen_model = false;
    handle_refusal(turn->inbox, turn->task, turn->conversation, error);
    tb_task_detach_turn(turn);
    free(turn);
}

static void on_turn_refused(void *turn, tb_status_t status, const char *cause) {
    tb_watched_turn_refuse(turn, tb_inbox_refusal_error(status, cause));
}

void tb_watched_turn_interrupt(tb_watched_turn_t *turn) {
    tb_task_t *task = turn->is_cancelled ? NULL : turn->task;
    if (task && turn->number_in_task != task->turn_count) {
        tb_task_detach_turn(turn); /* The agent has gone on without it. */
        task = NULL;
    }
    tb_watched_turn_refuse(turn, tb_own_error(503, TB_ERROR_OTHER, "the turn was interrupted"));
    if (task)
        task->is_last_error_ours = true;
}

static bool expects_another_turn(const tb_watched_turn_t *turn, const tb_event_t *event) {
    return event->type == TB_EVENT_COMPLETE &&
           (turn->asks_router || event->answer.stop == TB_TOOL_USE);
}

static void log_shortfall(const tb_watched_turn_t *turn, tb_shortfall_t shortfall) {
    if (shortfall != TB_SHORTFALL_NONE)
        tb_host_warn(turn->inbox->host, "cut or empty answers", "conversation \"%s\": %s",
                     turn->conversation, tb_shortfall_texts[shortfall].for_operator);
}

static void complete_task(const tb_task_t *task, const tb_watched_turn_t *turn,
                          const tb_turn_result_t *result) {
    tb_inbox_message_t *message = task->message;
    if (result->answer) {
        message->shortfall = tb_answer_shortfall(&result->event->answer);
    } else if (!message->has_had_text || turn->gives_up) {
        message->shortfall = message->has_had_text ? TB_SHORTFALL_UNFINISHED : TB_SHORTFALL_STOPPED;
        log_shortfall(turn, message->shortfall);
    }
    tb_task_end(task, TB_TASK_DONE, NULL);
}

/* How long the agent will wait before it sends the failed turn again, or TB_NO_RETRY. Text that has
 * been shown cannot be taken back, so another try would double it. */
static tb_ms_t expected_wait(tb_task_t *task, const tb_watched_turn_t *turn,
                             const tb_turn_error_t *error) {
    const tb_subscriber_t *agent =
        task->recipient
            ? task->recipient
            : tb_inbox_first_subscriber(task->inbox, tb_inbox_message_client(task->message));
    if (!agent || !agent->retries)
        return tb_turn_error_is_repaired(error) ? 0 : TB_NO_RETRY;
    return turn->has_shown_text ? TB_NO_RETRY : tb_retries_next(&task->retries, error);
}

static void handle_error(tb_task_t *task, const tb_watched_turn_t *turn,
                         const tb_turn_error_t *error) {
    const tb_ms_t wait = expected_wait(task, turn, error);
    if (wait == TB_NO_RETRY)
        tb_task_end(task, TB_TASK_FAILED, error);
    else
        tb_task_await_retry(task, *error, wait);
}

static void advance_task(tb_task_t *task, const tb_watched_turn_t *turn,
                         const tb_turn_result_t *result) {
    const tb_event_t *event = result->event;
    if (result->answer && !turn->asks_router) {
        task->message->has_had_text |= tb_message_has_text(&result->answer->message.msg);
        task->message->handlers->answered(task->message, result->answer, event->answer.is_replay);
    }
    if (event->type == TB_EVENT_COMPLETE)
        task->retries = (tb_retries_t){0};
    if (expects_another_turn(turn, event))
        tb_task_await_turn(task, tb_inbox_timeout(task->inbox));
    else if (event->type == TB_EVENT_COMPLETE)
        complete_task(task, turn, result);
    else if (result->agent_has_left)
        tb_task_await_retry(
            task, tb_own_error(TB_CANCELLED_CODE, TB_ERROR_OTHER, "the agent cancelled its turn"),
            0);
    else
        handle_error(task, turn, &event->error);
}

/* An agent may also work unasked, or on a message from before a restart. */
static void tell_watchers(const tb_watched_turn_t *turn, const tb_event_t *event) {
    const tb_list_t *watchers = &turn->inbox->watchers;
    if (turn->has_had_text)
        tb_watchers_text(watchers, TB_STR("\n"));
    if (!turn->task && !expects_another_turn(turn, event))
        tb_watchers_task_ended(watchers, event->type == TB_EVENT_ERROR ? &event->error : NULL);
}

void tb_watched_turn_end(tb_watched_turn_t *turn, const tb_turn_result_t *result) {
    if (end_unless_agents_work(turn))
        return;
    tell_watchers(turn, result->event);
    tb_inbox_t *inbox = turn->inbox;
    tb_task_t *task = turn->task;
    const tb_subscriber_t *subscriber =
        tb_inbox_first_subscriber(inbox, tb_conversation_id_client(tb_str(turn->conversation)));
    if (result->answer && !result->event->answer.is_replay)
        log_shortfall(turn, tb_answer_shortfall(&result->event->answer));
    /* A task needs no reservation, because its own message holds up the others. */
    if (!task && subscriber && !result->agent_has_left && expects_another_turn(turn, result->event))
        tb_tool_loop_reserve(inbox->tool_loops, turn->conversation, subscriber->number,
                             tb_inbox_timeout(inbox));
    else
        tb_tool_loop_end(inbox->tool_loops, turn->conversation);
    tb_inbox_deliver_soon(inbox);
    tb_task_detach_turn(turn);
    if (task)
        advance_task(task, turn, result);
    free(turn);
}

static void on_turn_ended(void *turn, const tb_turn_result_t *result) {
    tb_watched_turn_end(turn, result);
}

void tb_inbox_observe_turns(tb_inbox_t *inbox, tb_turns_t *turns) {
    static const tb_turn_observer_t observer = {.arriving = on_turn_arriving,
                                                .opening = on_turn_opening,
                                                .rejected = on_turn_rejected,
                                                .text = on_turn_text,
                                                .refused = on_turn_refused,
                                                .ended = on_turn_ended};
    tb_turns_set_observer(turns, &observer, inbox);
}
