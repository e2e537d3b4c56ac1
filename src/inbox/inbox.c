#include "inbox/inbox.h"

#include "history/retry.h"
#include "inbox/tool_loops.h"

#include <stdlib.h>

#define DELIVERED_MAX 256 /* Tasks that run at one time. */

struct tb_inbox {
    tb_host_t *host;
    const tb_scheduler_t *scheduler;
    const tb_turns_t *turns;
    tb_tool_loops_t *tool_loops;
    tb_list_t tasks; /* In the order in which their messages were posted. */
    size_t count, bytes;
    tb_list_t subscribers, watchers;
    tb_list_t agents_turns; /* Those that are open. */
    tb_cancellations_t *cancellations;
    uint64_t last_subscriber_number;
    bool is_restored;
};

/* A message's place in the inbox, and how far the agent has got with it. */
typedef struct tb_task {
    tb_link_t link;
    tb_inbox_t *inbox;
    tb_inbox_message_t *message;
    tb_subscriber_t *recipient; /* NULL until the message is delivered. */
    tb_list_t open_turns;
    bool has_had_turn;
    bool has_chosen_model; /* A turn that is not the router's has settled the model. */
    tb_ms_t deadline;      /* For the agent's next turn. */
    /* The task fails with this error at its deadline, unless the agent tries again. */
    bool has_last_error;
    tb_turn_error_t last_error;
    tb_err_t last_error_text;
    tb_retries_t retries; /* Counted as the agent counts them, to know which error is the last. */
} task_t;

/* What the inbox remembers of each open turn. */
typedef struct {
    tb_link_t link, inbox_link;
    tb_inbox_t *inbox;
    tb_turn_t *const *turn;
    tb_turn_purpose_t purpose;
    task_t *task; /* NULL if the turn works on no message. */
    char conversation[TB_CONVERSATION_SIZE];
    bool asks_router, names_message, finishes;
    bool is_cancelled; /* Or, if it finishes, it is that of a cancelled task. */
    bool has_had_text;
    /* It finishes with only errors for results, as an agent does at its limit on rounds. */
    bool gives_up;
    bool has_shown_text; /* The message's owner has been given a piece of the answer. */
} watched_turn_t;

#define TASK_OF(each) TB_OWNER(each, task_t, link)

static tb_ms_t task_timeout(const tb_inbox_t *inbox) {
    return tb_host_conf(inbox->host)->inbox.timeout;
}

static void try_delivering_soon(const tb_inbox_t *inbox) {
    if (inbox->count > 0)
        tb_host_wake_soon(inbox->host);
}

static void await_next_turn(task_t *task, tb_ms_t wait) {
    task->deadline = tb_host_deadline_in(task->inbox->host, wait);
}

/* ---- Delivering ---- */

static tb_subscriber_t *first_subscriber(const tb_inbox_t *inbox) {
    tb_link_t *first = tb_list_first(&inbox->subscribers);
    return first ? TB_OWNER(first, tb_subscriber_t, link) : NULL;
}

static const char *conversation_for(const tb_inbox_message_t *message,
                                    const tb_subscriber_t *recipient) {
    if (recipient->keeps_chats_apart && strlen(message->own_conversation) > 0)
        return message->own_conversation;
    return TB_DEFAULT_CONVERSATION;
}

static bool is_free(const tb_inbox_t *inbox, const tb_subscriber_t *recipient,
                    const char *conversation) {
    return !tb_tool_loop_is_running(inbox->tool_loops, conversation, recipient->number) &&
           !tb_cancellations_hold(inbox->cancellations, conversation) && !recipient->is_busy &&
           tb_turns_in_conversation(inbox->turns, conversation) == 0;
}

static void deliver(task_t *task, tb_subscriber_t *recipient) {
    task->recipient = recipient;
    task->has_last_error = false;
    task->retries = (tb_retries_t){0};
    await_next_turn(task, task_timeout(task->inbox));
    recipient->deliver(recipient, task->message);
    task->message->handlers->delivered(task->message);
}

/* Adds the conversations of the delivered messages to `taken`, and returns how many those are. */
static size_t list_delivered(const tb_inbox_t *inbox, tb_map_t *taken) {
    size_t count = 0;
    TB_LIST_EACH (link, &inbox->tasks) {
        if (TASK_OF(link)->recipient) {
            tb_map_add(taken, (char *)tb_inbox_message_conversation(TASK_OF(link)->message));
            count++;
        }
    }
    return count;
}

/* Returns true if the message `asked` has been delivered, or would be if it were complete. */
static bool deliver_all(tb_inbox_t *inbox, const tb_inbox_message_t *asked) {
    if (tb_turns_are_draining(inbox->turns) || tb_scheduler_awaits_adoption(inbox->scheduler))
        return false;
    tb_map_t taken = {0}; /* The conversations in which another message comes first. */
    size_t delivered = list_delivered(inbox, &taken);
    tb_subscriber_t *subscriber = first_subscriber(inbox);
    bool is_asked_next = false;
    TB_LIST_EACH (link, &inbox->tasks) {
        task_t *task = TASK_OF(link);
        const tb_inbox_message_t *message = task->message;
        tb_subscriber_t *recipient = subscriber ? subscriber : message->stand_in;
        if (task->recipient || message->is_parked || !recipient || delivered == DELIVERED_MAX)
            continue;
        const char *conversation = conversation_for(message, recipient);
        if (tb_map_get(&taken, conversation))
            continue;
        tb_map_add(&taken, (char *)conversation);
        if (!is_free(inbox, recipient, conversation))
            continue;
        is_asked_next = is_asked_next || message == asked;
        if (!message->is_incomplete) {
            delivered++;
            deliver(task, recipient);
        }
    }
    tb_map_clear(&taken);
    return is_asked_next;
}

void tb_inbox_deliver(tb_inbox_t *inbox) {
    deliver_all(inbox, NULL);
}

/* ---- Messages ---- */

bool tb_inbox_has_room(const tb_inbox_t *inbox, size_t size, tb_err_t *err) {
    return (inbox->count < TB_INBOX_MESSAGES_MAX && inbox->bytes + size <= TB_INBOX_BYTES_MAX) ||
           tb_fail(err,
                   "the inbox is full, at its limit of %d messages or %zu MiB; try again later",
                   TB_INBOX_MESSAGES_MAX, TB_INBOX_BYTES_MAX / TB_MIB);
}

bool tb_inbox_post(tb_inbox_t *inbox, tb_inbox_message_t *message) {
    if (!message->task) {
        task_t *task = message->task = tb_alloc(sizeof *task);
        task->inbox = inbox;
        task->message = message;
        tb_list_init(&task->open_turns);
        tb_list_append(&inbox->tasks, &task->link);
        inbox->count++;
        inbox->bytes += message->size;
    }
    return !message->is_parked && deliver_all(inbox, message);
}

static void detach_turn(watched_turn_t *turn) {
    tb_list_remove(&turn->link);
    turn->task = NULL;
}

void tb_inbox_put_back(tb_inbox_message_t *message) {
    task_t *task = message->task;
    /* A turn that names the message still works on it. */
    TB_LIST_EACH (link, &task->open_turns)
        if (!TB_OWNER(link, watched_turn_t, link)->names_message)
            detach_turn(TB_OWNER(link, watched_turn_t, link));
    task->recipient = NULL;
    task->has_had_turn = task->has_chosen_model = task->has_last_error = false;
    try_delivering_soon(task->inbox);
}

void tb_inbox_withdraw(tb_inbox_message_t *message) {
    task_t *task = message->task;
    if (!task)
        return;
    TB_LIST_EACH (link, &task->open_turns)
        detach_turn(TB_OWNER(link, watched_turn_t, link));
    tb_list_remove(&task->link);
    task->inbox->count--;
    task->inbox->bytes -= message->size;
    try_delivering_soon(task->inbox);
    message->task = NULL;
    free(task);
}

bool tb_inbox_message_is_posted(const tb_inbox_message_t *message) {
    return message->task != NULL;
}

const tb_subscriber_t *tb_inbox_message_recipient(const tb_inbox_message_t *message) {
    return message->task ? message->task->recipient : NULL;
}

bool tb_inbox_message_is_delivered(const tb_inbox_message_t *message) {
    return tb_inbox_message_recipient(message) != NULL;
}

bool tb_inbox_message_has_open_turn(const tb_inbox_message_t *message) {
    return message->task && tb_list_first(&message->task->open_turns);
}

const char *tb_inbox_message_conversation(const tb_inbox_message_t *message) {
    return conversation_for(message, message->task->recipient);
}

/* ---- Ending tasks ---- */

/* May free the task. */
static void end_task(const task_t *task, tb_task_end_t end, const tb_turn_error_t *error) {
    if (task->recipient)
        tb_watchers_task_ended(&task->inbox->watchers, error);
    task->message->handlers->ended(task->message, end, error);
}

static void abandon(const task_t *task, const char *cause) {
    const tb_turn_error_t error = tb_own_error(503, TB_ERROR_OTHER, cause);
    end_task(task, TB_TASK_ABANDONED, &error);
}

static void await_retry(task_t *task, tb_turn_error_t error, tb_ms_t wait) {
    task->has_last_error = true;
    task->last_error = (tb_turn_error_t){error.code, error.kind, .origin = error.origin};
    tb_err_set(&task->last_error_text, "%.*s", TB_FMT(error.message));
    await_next_turn(task, wait + TB_RETRY_GRACE);
}

static void end_overdue_task(const task_t *task) {
    tb_err_t cause = task->last_error_text; /* A copy, because the handler frees the task. */
    if (task->has_last_error) {
        tb_turn_error_t error = task->last_error;
        error.message = tb_str(cause.text);
        end_task(task, TB_TASK_FAILED, &error);
        return;
    }
    tb_err_set(&cause, "the agent sent no turn for %g s; check it, or raise inbox.timeout",
               TB_SECONDS(task_timeout(task->inbox)));
    tb_log(TB_WARN, "%s", cause.text);
    abandon(task, cause.text);
}

void tb_inbox_end_overdue_tasks(tb_inbox_t *inbox) {
    tb_cancellations_tick(inbox->cancellations);
    TB_LIST_EACH (link, &inbox->tasks) {
        const task_t *task = TASK_OF(link);
        if (!task->recipient || tb_list_first(&task->open_turns) || task->recipient->is_busy)
            continue;
        if (tb_host_now(inbox->host) >= task->deadline)
            end_overdue_task(task);
        else
            tb_host_wake_by(inbox->host, task->deadline);
    }
}

/* ---- Subscribers ---- */

void tb_inbox_subscribe(tb_inbox_t *inbox, tb_subscriber_t *subscriber) {
    subscriber->number = ++inbox->last_subscriber_number;
    tb_list_append(&inbox->subscribers, &subscriber->link);
    try_delivering_soon(inbox);
}

void tb_inbox_unsubscribe(tb_inbox_t *inbox, tb_subscriber_t *subscriber) {
    tb_list_remove(&subscriber->link);
    TB_LIST_EACH (link, &inbox->tasks)
        if (TASK_OF(link)->recipient == subscriber)
            abandon(TASK_OF(link), "agent disconnected");
    try_delivering_soon(inbox);
}

void tb_inbox_reserve(tb_inbox_t *inbox, const tb_subscriber_t *subscriber,
                      const char *conversation) {
    tb_tool_loop_reserve(inbox->tool_loops, conversation, subscriber->number, task_timeout(inbox));
}

bool tb_inbox_waits_for(const tb_inbox_t *inbox, const tb_subscriber_t *subscriber) {
    TB_LIST_EACH (link, &inbox->tasks)
        if (TASK_OF(link)->recipient == subscriber)
            return true;
    return false;
}

/* ---- Watching turns ---- */

static tb_str_t conversation_of(const tb_request_t *request) {
    return request->conversation.len ? request->conversation : TB_STR(TB_DEFAULT_CONVERSATION);
}

/* The task that a turn works on, or NULL. A turn with `reply_to` works only on that message, even
 * if its task is over. Any other turn works on the message that is delivered in its conversation.
 */
static task_t *find_task(const tb_inbox_t *inbox, tb_str_t reply_to, tb_str_t conversation) {
    TB_LIST_EACH (link, &inbox->tasks) {
        task_t *task = TASK_OF(link);
        if (reply_to.len > 0 && tb_str_is(reply_to, task->message->id.hex))
            return task;
        if (reply_to.len == 0 && task->recipient &&
            tb_str_is(conversation, tb_inbox_message_conversation(task->message)))
            return task;
    }
    return NULL;
}

static void on_turn_arriving(void *inbox, tb_request_t *request) {
    const task_t *task = find_task(inbox, request->reply_to, conversation_of(request));
    if (task && !task->has_chosen_model && request->model.len == 0 && !request->finish)
        request->model = tb_str(task->message->model);
}

static void attach_turn(task_t *task, watched_turn_t *turn, tb_valid_request_t *request) {
    request->has_new_message = !task->has_had_turn && !task->message->is_repeat;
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

static tb_status_t on_turn_opening(void *ctx, tb_valid_request_t *request,
                                   tb_turn_t *const *opening, void **tag, tb_err_t *err) {
    tb_inbox_t *inbox = ctx;
    const tb_record_t *start = request->start;
    const tb_str_t reply_to = start->start.reply_to;
    const bool is_agents = request->purpose == TB_FOR_AGENT;
    const bool is_cancelled =
        is_agents && tb_cancellations_cover(inbox->cancellations, request->conversation, reply_to);
    if (is_cancelled && !start->start.finish) {
        tb_err_set(err, TB_CANCELLED_TASK_ADVICE);
        return TB_STATUS_UNKNOWN;
    }
    task_t *task = is_agents ? find_task(inbox, reply_to, tb_str(request->conversation)) : NULL;
    if (!task && reply_to.len > 0 && !inbox->is_restored &&
        tb_host_conf(inbox->host)->channel_count > 0) {
        tb_err_set(err, "the controller has not read its inbox yet; try again");
        return TB_STATUS_UNAVAILABLE;
    }
    watched_turn_t *turn = tb_alloc(sizeof *turn);
    turn->inbox = inbox;
    turn->turn = opening;
    turn->purpose = request->purpose;
    turn->finishes = start->start.finish;
    turn->is_cancelled = is_cancelled;
    turn->asks_router = tb_turn_routes(start) && !start->start.finish;
    turn->gives_up = start->start.finish && are_all_failed_results(&request->messages);
    turn->names_message = reply_to.len > 0;
    memcpy(turn->conversation, request->conversation, sizeof turn->conversation);
    if (task)
        attach_turn(task, turn, request);
    if (is_agents)
        tb_list_append(&inbox->agents_turns, &turn->inbox_link);
    *tag = turn;
    return TB_STATUS_ACCEPTED;
}

/* For a turn that has ended. If it is our own or a cancelled task's, frees it and returns true. */
static bool end_unless_agents_work(watched_turn_t *turn) {
    tb_inbox_t *inbox = turn->inbox;
    tb_list_remove(&turn->inbox_link);
    if (turn->purpose == TB_FOR_AGENT && !turn->is_cancelled)
        return false;
    if (turn->purpose == TB_FOR_RESET)
        tb_tool_loop_end(inbox->tool_loops, turn->conversation);
    if (turn->is_cancelled && turn->finishes)
        tb_cancellations_note_finish(inbox->cancellations, turn->conversation);
    try_delivering_soon(inbox);
    detach_turn(turn);
    free(turn);
    return true;
}

static void on_turn_text(void *tag, tb_str_t text) {
    watched_turn_t *turn = tag;
    if (turn->asks_router)
        return;
    turn->has_had_text = true;
    tb_watchers_text(&turn->inbox->watchers, text);
    if (!turn->task || !turn->task->message->handlers->text)
        return;
    turn->has_shown_text = true;
    turn->task->message->handlers->text(turn->task->message, text);
}

static tb_turn_error_t error_for(tb_status_t status, const char *cause) {
    switch (status) {
    case TB_STATUS_UNAVAILABLE:
        return tb_own_error(503, TB_ERROR_OTHER, cause);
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
static void handle_refusal(tb_inbox_t *inbox, task_t *task, const char *conversation,
                           tb_status_t status, const char *cause) {
    if (task)
        await_retry(task, error_for(status, cause), 0);
    tb_tool_loop_set_duration(inbox->tool_loops, conversation, TB_RETRY_GRACE);
    try_delivering_soon(inbox);
}

void tb_inbox_request_refused(tb_inbox_t *inbox, const tb_request_t *request, tb_status_t status,
                              const char *cause) {
    char conversation[TB_CONVERSATION_SIZE];
    tb_str_copy(conversation, sizeof conversation, conversation_of(request));
    handle_refusal(inbox, find_task(inbox, request->reply_to, conversation_of(request)),
                   conversation, status, cause);
}

static void on_turn_rejected(void *inbox, const tb_request_t *request, tb_status_t status,
                             const char *cause) {
    tb_inbox_request_refused(inbox, request, status, cause);
}

static void on_turn_refused(void *tag, tb_status_t status, const char *cause) {
    watched_turn_t *turn = tag;
    if (end_unless_agents_work(turn))
        return;
    if (turn->task)
        turn->task->has_chosen_model = false;
    handle_refusal(turn->inbox, turn->task, turn->conversation, status, cause);
    detach_turn(turn);
    free(turn);
}

static bool expects_another_turn(const watched_turn_t *turn, const tb_event_t *event) {
    return event->type == TB_EVENT_COMPLETE &&
           (turn->asks_router || event->answer.stop == TB_TOOL_USE);
}

static void log_shortfall(const watched_turn_t *turn, tb_shortfall_t shortfall) {
    if (shortfall != TB_SHORTFALL_NONE)
        tb_host_warn(turn->inbox->host, "cut or empty answers", "conversation \"%s\": %s",
                     turn->conversation, tb_shortfall_texts[shortfall].for_operator);
}

static void complete_task(const task_t *task, const watched_turn_t *turn,
                          const tb_turn_result_t *result) {
    tb_inbox_message_t *message = task->message;
    if (result->answer) {
        message->shortfall = tb_answer_shortfall(&result->event->answer);
    } else if (!message->has_had_text || turn->gives_up) {
        message->shortfall = message->has_had_text ? TB_SHORTFALL_UNFINISHED : TB_SHORTFALL_STOPPED;
        log_shortfall(turn, message->shortfall);
    }
    end_task(task, TB_TASK_DONE, NULL);
}

/* How long the agent will wait before it sends the failed turn again, or TB_NO_RETRY. Text that has
 * been shown cannot be taken back, so another try would double it. */
static tb_ms_t expected_wait(task_t *task, const watched_turn_t *turn,
                             const tb_turn_error_t *error) {
    const tb_subscriber_t *agent =
        task->recipient ? task->recipient : first_subscriber(task->inbox);
    if (!agent || !agent->retries)
        return tb_turn_error_is_repaired(error) ? 0 : TB_NO_RETRY;
    return turn->has_shown_text ? TB_NO_RETRY : tb_retries_next(&task->retries, error);
}

static void handle_error(task_t *task, const watched_turn_t *turn, const tb_turn_error_t *error) {
    const tb_ms_t wait = expected_wait(task, turn, error);
    if (wait == TB_NO_RETRY)
        end_task(task, TB_TASK_FAILED, error);
    else
        await_retry(task, *error, wait);
}

static void advance_task(task_t *task, const watched_turn_t *turn, const tb_turn_result_t *result) {
    const tb_event_t *event = result->event;
    if (result->answer && !turn->asks_router) {
        task->message->has_had_text |= tb_message_has_text(&result->answer->message.msg);
        task->message->handlers->answered(task->message, result->answer, event->answer.is_replay);
    }
    if (event->type == TB_EVENT_COMPLETE)
        task->retries = (tb_retries_t){0};
    if (expects_another_turn(turn, event))
        await_next_turn(task, task_timeout(task->inbox));
    else if (event->type == TB_EVENT_COMPLETE)
        complete_task(task, turn, result);
    else if (result->agent_has_left)
        await_retry(task,
                    tb_own_error(TB_CANCELLED_CODE, TB_ERROR_OTHER, "the agent cancelled its turn"),
                    0);
    else
        handle_error(task, turn, &event->error);
}

/* An agent may also work unasked, or on a message from before a restart. */
static void tell_watchers(const watched_turn_t *turn, const tb_event_t *event) {
    const tb_list_t *watchers = &turn->inbox->watchers;
    if (turn->has_had_text)
        tb_watchers_text(watchers, TB_STR("\n"));
    if (!turn->task && !expects_another_turn(turn, event))
        tb_watchers_task_ended(watchers, event->type == TB_EVENT_ERROR ? &event->error : NULL);
}

static void on_turn_ended(void *tag, const tb_turn_result_t *result) {
    watched_turn_t *turn = tag;
    if (end_unless_agents_work(turn))
        return;
    tell_watchers(turn, result->event);
    tb_inbox_t *inbox = turn->inbox;
    task_t *task = turn->task;
    const tb_subscriber_t *subscriber = first_subscriber(inbox);
    if (result->answer && !result->event->answer.is_replay)
        log_shortfall(turn, tb_answer_shortfall(&result->event->answer));
    /* A task needs no reservation, because its own message holds up the others. */
    if (!task && subscriber && !result->agent_has_left && expects_another_turn(turn, result->event))
        tb_tool_loop_reserve(inbox->tool_loops, turn->conversation, subscriber->number,
                             task_timeout(inbox));
    else
        tb_tool_loop_end(inbox->tool_loops, turn->conversation);
    try_delivering_soon(inbox);
    detach_turn(turn);
    if (task)
        advance_task(task, turn, result);
    free(turn);
}

/* ---- Cancelling ---- */

/* Cancels the open turns of `task` or, if that is NULL, of the conversation. A `finish` turn calls
 * no model, and may go on. Returns true if there were any. */
static bool cancel_turns(const tb_inbox_t *inbox, const task_t *task, const char *conversation) {
    bool has_any = false;
    for (tb_link_t *link = tb_list_first(&inbox->agents_turns); link;) {
        watched_turn_t *turn = TB_OWNER(link, watched_turn_t, inbox_link);
        link = tb_list_next(&inbox->agents_turns, link);
        if (turn->is_cancelled ||
            (task ? turn->task != task : strcmp(turn->conversation, conversation) != 0))
            continue;
        has_any = turn->is_cancelled = true;
        if (!turn->finishes) {
            tb_turn_cancel(*turn->turn); /* This may end other turns too. */
            link = tb_list_first(&inbox->agents_turns);
        }
    }
    return has_any;
}

static void end_cancelled_task(const task_t *task) {
    const tb_turn_error_t error =
        tb_own_error(TB_CANCELLED_CODE, TB_ERROR_OTHER, TB_CANCELLED_TEXT);
    if (task)
        end_task(task, TB_TASK_CANCELLED, &error);
}

void tb_inbox_cancel_message(tb_inbox_message_t *message, tb_cancel_waiter_t *waiter) {
    const task_t *task = message->task;
    tb_inbox_t *inbox = task->inbox;
    const tb_id_t id = message->id;
    /* An agent may have got the message before a restart, and still be at work on it. */
    tb_subscriber_t *agent = task->recipient ? task->recipient : first_subscriber(inbox);
    const tb_link_t *open_turn = tb_list_first(&task->open_turns);
    char conversation[TB_CONVERSATION_SIZE] = "";
    if (open_turn || task->recipient)
        tb_str_copy(conversation, sizeof conversation,
                    tb_str(open_turn ? TB_OWNER(open_turn, watched_turn_t, link)->conversation
                                     : tb_inbox_message_conversation(message)));
    const bool awaits_agent = agent && agent != message->stand_in;
    if (conversation[0])
        tb_cancellations_add(inbox->cancellations,
                             &(tb_cancellation_spec_t){conversation, &id, .was_running = true,
                                                       .awaits_agent = awaits_agent,
                                                       .waiter = waiter});
    else
        tb_cancellations_remember(inbox->cancellations, &id);
    if (agent && agent->cancel)
        agent->cancel(agent, &id);
    cancel_turns(inbox, task, NULL);
    end_cancelled_task(task);
    if (!conversation[0] && waiter)
        waiter->done(waiter, true, NULL);
}

void tb_inbox_cancel_delivered(tb_inbox_t *inbox, const char *conversation,
                               tb_cancel_waiter_t *waiter) {
    const task_t *task = find_task(inbox, TB_STR(""), tb_str(conversation));
    if (task)
        tb_inbox_cancel_message(task->message, waiter);
    else if (waiter)
        waiter->done(waiter, false, NULL);
}

void tb_inbox_cancel_all(tb_inbox_t *inbox, const char *conversation, tb_cancel_waiter_t *waiter) {
    const task_t *task = find_task(inbox, TB_STR(""), tb_str(conversation));
    const tb_subscriber_t *agent = first_subscriber(inbox);
    bool was_running =
        task || (agent && (agent->is_busy || tb_tool_loop_is_running(inbox->tool_loops,
                                                                     conversation, agent->number)));
    was_running |= cancel_turns(inbox, NULL, conversation);
    tb_tool_loop_end(inbox->tool_loops, conversation);
    tb_cancellations_add(inbox->cancellations,
                         &(tb_cancellation_spec_t){conversation, .was_running = was_running,
                                                   .awaits_agent = agent && was_running,
                                                   .waiter = waiter});
    if (!task && was_running)
        tb_watchers_task_ended(
            &inbox->watchers,
            &(tb_turn_error_t){TB_CANCELLED_CODE, .message = TB_STR(TB_CANCELLED_TEXT)});
    end_cancelled_task(task);
}

void tb_inbox_watch(tb_inbox_t *inbox, tb_watcher_t *watcher) {
    tb_list_append(&inbox->watchers, &watcher->link);
}

/* ---- The inbox ---- */

tb_inbox_t *tb_inbox_new(tb_host_t *host, tb_conversation_cache_t *conversations,
                         const tb_scheduler_t *scheduler, tb_turns_t *turns) {
    static const tb_turn_observer_t observer = {.arriving = on_turn_arriving,
                                                .opening = on_turn_opening,
                                                .rejected = on_turn_rejected,
                                                .text = on_turn_text,
                                                .refused = on_turn_refused,
                                                .ended = on_turn_ended};
    tb_inbox_t *inbox = tb_alloc(sizeof *inbox);
    inbox->host = host;
    inbox->scheduler = scheduler;
    inbox->turns = turns;
    inbox->tool_loops = tb_tool_loops_new(host, conversations);
    tb_list_init(&inbox->tasks);
    tb_list_init(&inbox->subscribers);
    tb_list_init(&inbox->watchers);
    tb_list_init(&inbox->agents_turns);
    inbox->cancellations = tb_cancellations_new(host, turns);
    tb_turns_set_observer(turns, &observer, inbox);
    return inbox;
}

void tb_inbox_free(tb_inbox_t *inbox) {
    tb_cancellations_free(inbox->cancellations);
    tb_tool_loops_free(inbox->tool_loops);
    free(inbox);
}

void tb_inbox_set_restored(tb_inbox_t *inbox) {
    inbox->is_restored = true;
}
