#include "inbox/inbox_state.h"

tb_task_t *tb_task_find(const tb_inbox_t *inbox, tb_str_t client, tb_str_t reply_to,
                        tb_str_t conversation) {
    TB_LIST_EACH (link, &inbox->tasks) {
        tb_task_t *task = TB_TASK_OF(link);
        if (!tb_str_eq(tb_inbox_message_client(task->message), client))
            continue;
        if (reply_to.len > 0 && tb_str_is(reply_to, task->message->id.hex))
            return task;
        if (reply_to.len == 0 && task->recipient &&
            tb_str_is(conversation, tb_inbox_message_conversation(task->message)))
            return task;
    }
    return NULL;
}

void tb_task_detach_turn(tb_watched_turn_t *turn) {
    tb_list_remove(&turn->link);
    turn->task = NULL;
}

void tb_task_await_turn(tb_task_t *task, tb_ms_t wait) {
    task->deadline = tb_host_deadline_in(task->inbox->host, wait);
}

/* ---- Beginning ---- */

void tb_task_begin(tb_task_t *task) {
    if (!task->recipient || task->has_begun)
        return;
    task->has_begun = true;
    tb_task_await_turn(task, tb_inbox_timeout(task->inbox));
    if (task->message->handlers->began && !tb_turns_are_draining(task->inbox->turns))
        task->message->handlers->began(task->message);
}

void tb_task_begin_oldest_if_idle(const tb_inbox_t *inbox, const tb_subscriber_t *subscriber) {
    const tb_str_t client = tb_client_or_default(tb_str(subscriber->client));
    tb_task_t *oldest = NULL;
    TB_LIST_EACH (link, &inbox->tasks) {
        tb_task_t *task = TB_TASK_OF(link);
        if (!tb_str_eq(tb_inbox_message_client(task->message), client))
            continue;
        /* After a restart, the agent's turns may name messages that are not delivered yet. */
        if (task->recipient ? task->recipient == subscriber && task->has_begun
                            : tb_inbox_message_has_open_turn(task->message))
            return;
        if (!oldest && task->recipient == subscriber)
            oldest = task;
    }
    if (oldest)
        tb_task_begin(oldest);
}

void tb_inbox_note_clean_stop(const tb_inbox_t *inbox, const tb_subscriber_t *subscriber) {
    TB_LIST_EACH (link, &inbox->tasks) {
        const tb_task_t *task = TB_TASK_OF(link);
        if (task->has_begun && (!subscriber || task->recipient == subscriber) &&
            task->message->handlers->interrupted)
            task->message->handlers->interrupted(task->message);
    }
}

/* ---- Ending ---- */

void tb_task_end(const tb_task_t *task, tb_task_end_t end, const tb_turn_error_t *error) {
    if (task->recipient)
        tb_watchers_task_ended(&task->inbox->watchers, error);
    task->message->handlers->ended(task->message, end, error);
}

void tb_task_abandon(const tb_task_t *task, const char *cause) {
    const tb_turn_error_t error = tb_own_error(503, TB_ERROR_OTHER, cause);
    tb_task_end(task, TB_TASK_ABANDONED, &error);
}

void tb_inbox_stop_paused(tb_inbox_t *inbox) {
    TB_LIST_EACH (link, &inbox->tasks) {
        const tb_task_t *task = TB_TASK_OF(link);
        if (!tb_inbox_client_is_paused(inbox, tb_inbox_message_client(task->message)))
            continue;
        TB_LIST_EACH (turn_link, &task->open_turns)
            tb_task_detach_turn(TB_OWNER(turn_link, tb_watched_turn_t, link));
        if (task->has_begun && task->message->handlers->interrupted)
            task->message->handlers->interrupted(task->message);
        if (task->recipient)
            tb_task_abandon(task, "the client was paused");
    }
}

void tb_task_await_retry(tb_task_t *task, tb_turn_error_t error, tb_ms_t wait) {
    task->has_last_error = true;
    task->is_last_error_ours = false;
    task->last_error = (tb_turn_error_t){error.code, error.kind, .origin = error.origin};
    tb_err_set(&task->last_error_text, "%.*s", TB_FMT(error.message));
    tb_task_await_turn(task, wait + TB_RETRY_GRACE);
}

static void end_overdue_task(const tb_task_t *task) {
    tb_err_t cause = task->last_error_text; /* A copy, because the handler frees the task. */
    if (task->has_last_error && task->is_last_error_ours) {
        if (task->message->handlers->interrupted)
            task->message->handlers->interrupted(task->message);
        tb_task_abandon(task, cause.text);
        return;
    }
    if (task->has_last_error) {
        tb_turn_error_t error = task->last_error;
        error.message = tb_str(cause.text);
        tb_task_end(task, TB_TASK_FAILED, &error);
        return;
    }
    tb_err_set(&cause, "the agent sent no turn for %g s; check it, or raise inbox.timeout",
               TB_SECONDS(tb_inbox_timeout(task->inbox)));
    tb_log(TB_WARN, "%s", cause.text);
    tb_task_abandon(task, cause.text);
}

void tb_inbox_end_overdue_tasks(tb_inbox_t *inbox) {
    tb_cancellations_tick(inbox->cancellations);
    TB_LIST_EACH (link, &inbox->tasks) {
        const tb_task_t *task = TB_TASK_OF(link);
        if (!task->has_begun || tb_list_first(&task->open_turns) || task->recipient->is_busy)
            continue;
        if (tb_host_now(inbox->host) >= task->deadline)
            end_overdue_task(task);
        else
            tb_host_wake_by(inbox->host, task->deadline);
    }
}
