#include "history/chat.h"
#include "inbox/inbox_state.h"

/* Cancels the open turns of `task` or, if that is NULL, of the conversation. A `finish` turn calls
 * no model, and may go on. Returns true if there were any. */
static bool cancel_turns(const tb_inbox_t *inbox, const tb_task_t *task, const char *conversation) {
    bool has_any = false;
    for (tb_link_t *link = tb_list_first(&inbox->agents_turns); link;) {
        tb_watched_turn_t *turn = TB_OWNER(link, tb_watched_turn_t, inbox_link);
        link = tb_list_next(&inbox->agents_turns, link);
        if (turn->is_cancelled ||
            (task ? turn->task != task : strcmp(turn->conversation, conversation) != 0))
            continue;
        has_any = turn->is_cancelled = true;
        if (!turn->finishes && turn->remote) {
            tb_remote_turn_cancel(turn->remote);
        } else if (!turn->finishes) {
            tb_turn_cancel(*turn->turn); /* This may end other turns too. */
            link = tb_list_first(&inbox->agents_turns);
        }
    }
    return has_any;
}

static tb_turn_error_t cancelled_error(void) {
    return tb_own_error(TB_CANCELLED_CODE, TB_ERROR_OTHER, TB_CANCELLED_TEXT);
}

static void end_cancelled_task(const tb_task_t *task, tb_turn_error_t error) {
    if (task)
        tb_task_end(task, TB_TASK_CANCELLED, &error);
}

static void cancel_message(tb_inbox_message_t *message, tb_turn_error_t error,
                           tb_cancel_waiter_t *waiter) {
    const tb_task_t *task = message->task;
    tb_inbox_t *inbox = task->inbox;
    const tb_id_t id = message->id;
    const tb_str_t client = tb_inbox_message_client(message);
    /* An agent may have got the message before a restart, and still be at work on it. */
    tb_subscriber_t *agent =
        task->recipient ? task->recipient : tb_inbox_first_subscriber(inbox, client);
    const tb_link_t *open_turn = tb_list_first(&task->open_turns);
    char conversation[TB_CONVERSATION_SIZE] = "";
    if (open_turn || task->recipient)
        tb_str_copy(conversation, sizeof conversation,
                    tb_str(open_turn ? TB_OWNER(open_turn, tb_watched_turn_t, link)->conversation
                                     : tb_inbox_message_conversation(message)));
    const bool awaits_agent = agent && agent != message->stand_in;
    if (conversation[0])
        tb_cancellations_add(inbox->cancellations,
                             &(tb_cancellation_spec_t){conversation, &id, .was_running = true,
                                                       .awaits_agent = awaits_agent,
                                                       .waiter = waiter});
    else
        tb_cancellations_remember(inbox->cancellations, client, &id);
    if (agent && agent->cancel)
        agent->cancel(agent, &id);
    cancel_turns(inbox, task, NULL);
    end_cancelled_task(task, error);
    if (!conversation[0] && waiter)
        waiter->done(waiter, true, NULL);
}

void tb_inbox_cancel_message(tb_inbox_message_t *message, tb_cancel_waiter_t *waiter) {
    cancel_message(message, cancelled_error(), waiter);
}

void tb_inbox_cancel_delivered(tb_inbox_t *inbox, const char *conversation,
                               tb_cancel_waiter_t *waiter) {
    const tb_str_t client = tb_conversation_id_client(tb_str(conversation));
    const tb_task_t *task = tb_task_find(inbox, client, TB_STR(""), tb_str(conversation));
    if (task)
        tb_inbox_cancel_message(task->message, waiter);
    else if (waiter)
        waiter->done(waiter, false, NULL);
}

void tb_inbox_cancel_all(tb_inbox_t *inbox, const char *conversation, bool has_remote_calls,
                         tb_cancel_waiter_t *waiter) {
    const tb_str_t client = tb_conversation_id_client(tb_str(conversation));
    const tb_task_t *task = tb_task_find(inbox, client, TB_STR(""), tb_str(conversation));
    const tb_subscriber_t *agent = tb_inbox_first_subscriber(inbox, client);
    bool was_running =
        task || (agent && (agent->is_busy || tb_tool_loop_is_running(inbox->tool_loops,
                                                                     conversation, agent->number)));
    was_running |= cancel_turns(inbox, NULL, conversation);
    tb_tool_loop_end(inbox->tool_loops, conversation);
    tb_cancellations_add(
        inbox->cancellations,
        &(tb_cancellation_spec_t){conversation, .was_running = was_running,
                                  .awaits_agent = has_remote_calls || (agent && was_running),
                                  .waiter = waiter});
    if (!task && was_running)
        tb_watchers_task_ended(
            &inbox->watchers,
            &(tb_turn_error_t){TB_CANCELLED_CODE, .message = TB_STR(TB_CANCELLED_TEXT)});
    end_cancelled_task(task, cancelled_error());
}

/* ---- Erasing ---- */

/* A task's own `conversation` is also set while its message waits for that one to be free. */
static tb_task_t *find_task_of(const tb_inbox_t *inbox, const char *conversation) {
    const bool is_sidecar = tb_host_conf(inbox->host)->mode == TB_MODE_SIDECAR;
    TB_LIST_EACH (link, &inbox->tasks) {
        tb_task_t *task = TB_TASK_OF(link);
        const tb_inbox_message_t *message = task->message;
        const tb_chat_origin_t origin = {tb_str(message->client), tb_str(message->own_conversation),
                                         tb_str(message->conversation)};
        if (strcmp(task->conversation, conversation) == 0 ||
            tb_chat_belongs_to(&origin, tb_str(conversation), is_sidecar))
            return task;
    }
    return NULL;
}

bool tb_inbox_is_cancelling(const tb_inbox_t *inbox, const char *conversation) {
    return tb_cancellations_hold(inbox->cancellations, conversation);
}

bool tb_inbox_uses(const tb_inbox_t *inbox, const char *conversation) {
    const tb_subscriber_t *agent =
        tb_inbox_first_subscriber(inbox, tb_conversation_id_client(tb_str(conversation)));
    return find_task_of(inbox, conversation) || tb_inbox_is_cancelling(inbox, conversation) ||
           (agent && tb_tool_loop_is_running(inbox->tool_loops, conversation, agent->number));
}

void tb_inbox_end_erased_tasks(tb_inbox_t *inbox, const char *conversation) {
    for (const tb_task_t *task; (task = find_task_of(inbox, conversation));)
        cancel_message(task->message, tb_erased_error(), NULL);
    tb_tool_loop_end(inbox->tool_loops, conversation);
}
