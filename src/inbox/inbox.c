#include "inbox/inbox_state.h"

#include <stdlib.h>

#define DELIVERED_MAX 256 /* Messages that agents hold at one time. */

tb_ms_t tb_inbox_timeout(const tb_inbox_t *inbox) {
    return tb_host_conf(inbox->host)->inbox.timeout;
}

void tb_inbox_deliver_soon(const tb_inbox_t *inbox) {
    if (inbox->count > 0)
        tb_host_wake_soon(inbox->host);
}

tb_subscriber_t *tb_inbox_first_subscriber(const tb_inbox_t *inbox) {
    tb_link_t *first = tb_list_first(&inbox->subscribers);
    return first ? TB_OWNER(first, tb_subscriber_t, link) : NULL;
}

/* ---- Delivering ---- */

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

static void deliver(tb_task_t *task, tb_subscriber_t *recipient) {
    task->recipient = recipient;
    task->has_last_error = false;
    task->retries = (tb_retries_t){0};
    recipient->deliver(recipient, task->message);
    task->message->handlers->delivered(task->message);
    if (recipient == task->message->stand_in)
        tb_task_begin(task);
}

/* Adds the conversations of the delivered messages to `taken`, and returns how many those are. */
static size_t list_delivered(const tb_inbox_t *inbox, tb_map_t *taken) {
    size_t count = 0;
    TB_LIST_EACH (link, &inbox->tasks) {
        if (TB_TASK_OF(link)->recipient) {
            tb_map_add(taken, (char *)tb_inbox_message_conversation(TB_TASK_OF(link)->message));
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
    tb_subscriber_t *subscriber = tb_inbox_first_subscriber(inbox);
    bool is_asked_next = false;
    TB_LIST_EACH (link, &inbox->tasks) {
        tb_task_t *task = TB_TASK_OF(link);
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
    if (subscriber)
        tb_task_begin_oldest_if_idle(inbox, subscriber);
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
        tb_task_t *task = message->task = tb_alloc(sizeof *task);
        task->inbox = inbox;
        task->message = message;
        tb_list_init(&task->open_turns);
        tb_list_append(&inbox->tasks, &task->link);
        inbox->count++;
        inbox->bytes += message->size;
    }
    return !message->is_parked && deliver_all(inbox, message);
}

void tb_inbox_put_back(tb_inbox_message_t *message) {
    tb_task_t *task = message->task;
    /* A turn that names the message still works on it. */
    TB_LIST_EACH (link, &task->open_turns)
        if (!TB_OWNER(link, tb_watched_turn_t, link)->names_message)
            tb_task_detach_turn(TB_OWNER(link, tb_watched_turn_t, link));
    task->recipient = NULL;
    task->has_begun = task->has_had_turn = task->has_chosen_model = task->has_last_error = false;
    tb_inbox_deliver_soon(task->inbox);
}

void tb_inbox_withdraw(tb_inbox_message_t *message) {
    tb_task_t *task = message->task;
    if (!task)
        return;
    TB_LIST_EACH (link, &task->open_turns)
        tb_task_detach_turn(TB_OWNER(link, tb_watched_turn_t, link));
    tb_list_remove(&task->link);
    task->inbox->count--;
    task->inbox->bytes -= message->size;
    tb_inbox_deliver_soon(task->inbox);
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

/* ---- Subscribers ---- */

void tb_inbox_subscribe(tb_inbox_t *inbox, tb_subscriber_t *subscriber) {
    subscriber->number = ++inbox->last_subscriber_number;
    tb_list_append(&inbox->subscribers, &subscriber->link);
    tb_inbox_deliver_soon(inbox);
}

void tb_inbox_unsubscribe(tb_inbox_t *inbox, tb_subscriber_t *subscriber) {
    tb_list_remove(&subscriber->link);
    TB_LIST_EACH (link, &inbox->tasks)
        if (TB_TASK_OF(link)->recipient == subscriber)
            tb_task_abandon(TB_TASK_OF(link), "agent disconnected");
    tb_inbox_deliver_soon(inbox);
}

void tb_inbox_reserve(tb_inbox_t *inbox, const tb_subscriber_t *subscriber,
                      const char *conversation) {
    tb_tool_loop_reserve(inbox->tool_loops, conversation, subscriber->number,
                         tb_inbox_timeout(inbox));
}

bool tb_inbox_waits_for(const tb_inbox_t *inbox, const tb_subscriber_t *subscriber) {
    TB_LIST_EACH (link, &inbox->tasks)
        if (TB_TASK_OF(link)->recipient == subscriber)
            return true;
    return false;
}

void tb_inbox_watch(tb_inbox_t *inbox, tb_watcher_t *watcher) {
    tb_list_append(&inbox->watchers, &watcher->link);
}

/* ---- The inbox ---- */

tb_inbox_t *tb_inbox_new(tb_host_t *host, tb_conversation_cache_t *conversations,
                         const tb_scheduler_t *scheduler, tb_turns_t *turns) {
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
    tb_inbox_observe_turns(inbox, turns);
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
