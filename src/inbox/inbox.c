#include "inbox/inbox_state.h"

#include "core/memory_account.h"
#include "core/shares.h"

#include <stdlib.h>

#define DELIVERED_MAX 256 /* Messages that a client's agents hold at one time. */

tb_ms_t tb_inbox_timeout(const tb_inbox_t *inbox) {
    return tb_host_conf(inbox->host)->inbox.timeout;
}

void tb_inbox_deliver_soon(const tb_inbox_t *inbox) {
    if (inbox->count > 0)
        tb_host_wake_soon(inbox->host);
}

/* One that is leaving comes last. */
tb_subscriber_t *tb_inbox_first_subscriber(const tb_inbox_t *inbox, tb_str_t client) {
    tb_subscriber_t *leaving = NULL;
    TB_LIST_EACH (link, &inbox->subscribers) {
        tb_subscriber_t *subscriber = TB_OWNER(link, tb_subscriber_t, link);
        if (!tb_str_eq(tb_client_or_default(tb_str(subscriber->client)), client))
            continue;
        if (!subscriber->is_leaving)
            return subscriber;
        leaving = leaving ? leaving : subscriber;
    }
    return leaving;
}

bool tb_inbox_client_is_paused(const tb_inbox_t *inbox, tb_str_t client) {
    return tb_pauses_obstacle(tb_turns_pauses(inbox->turns), client) != NULL;
}

/* ---- Delivering ---- */

/* A client that has messages. */
typedef struct {
    char name[TB_CLIENT_NAME_SIZE];
    tb_subscriber_t *subscriber; /* Its first, or NULL. */
    size_t delivered;
    bool is_paused;
} addressee_t;

/* One pass over the messages. */
typedef struct {
    const tb_inbox_t *inbox;
    tb_pool_t *pool;
    tb_map_t addressees;
    tb_map_t taken; /* The conversations in which another message comes first. */
} round_t;

static addressee_t *addressee_of(round_t *round, const tb_inbox_message_t *message) {
    const tb_str_t client = tb_inbox_message_client(message);
    addressee_t *addressee = tb_map_get(&round->addressees, client.ptr);
    if (!addressee) {
        addressee = TB_NEW(round->pool, addressee_t, 1);
        tb_str_copy(addressee->name, sizeof addressee->name, client);
        addressee->subscriber = tb_inbox_first_subscriber(round->inbox, client);
        addressee->is_paused = tb_inbox_client_is_paused(round->inbox, client);
        tb_map_add(&round->addressees, addressee);
    }
    return addressee;
}

/* False if another message has taken it. */
static bool take_conversation(round_t *round, const char *conversation) {
    if (tb_map_get(&round->taken, conversation))
        return false;
    tb_map_add(&round->taken, (char *)tb_pool_copy(round->pool, tb_str(conversation)).ptr);
    return true;
}

static bool is_free(const tb_inbox_t *inbox, const tb_subscriber_t *recipient,
                    const char *conversation) {
    return !tb_tool_loop_is_running(inbox->tool_loops, conversation, recipient->number) &&
           !tb_cancellations_hold(inbox->cancellations, conversation) && !recipient->is_busy &&
           tb_turns_in_conversation(inbox->turns, conversation) == 0 &&
           !tb_turns_are_erasing(inbox->turns, conversation);
}

static void deliver(tb_task_t *task, tb_subscriber_t *recipient) {
    task->recipient = recipient;
    memcpy(task->message->conversation, task->conversation, sizeof task->conversation);
    task->has_last_error = false;
    task->retries = (tb_retries_t){0};
    recipient->deliver(recipient, task->message);
    task->message->handlers->delivered(task->message);
    if (recipient == task->message->stand_in)
        tb_task_begin(task);
}

/* tb_turns_in_conversation knows only this replica's turns. */
static void note_remote_turns(round_t *round) {
    TB_LIST_EACH (link, &round->inbox->agents_turns) {
        const tb_watched_turn_t *turn = TB_OWNER(link, tb_watched_turn_t, inbox_link);
        if (turn->remote)
            take_conversation(round, turn->conversation);
    }
}

static void note_delivered(round_t *round) {
    TB_LIST_EACH (link, &round->inbox->tasks) {
        const tb_task_t *task = TB_TASK_OF(link);
        if (task->recipient) {
            take_conversation(round, task->conversation);
            addressee_of(round, task->message)->delivered++;
        }
    }
}

/* For a message that waits. Returns true if it has been delivered, or would be if it were complete.
 */
static bool try_to_deliver(round_t *round, tb_task_t *task) {
    const tb_inbox_message_t *message = task->message;
    addressee_t *addressee = addressee_of(round, message);
    tb_subscriber_t *recipient = addressee->subscriber ? addressee->subscriber : message->stand_in;
    if (!recipient || recipient->is_leaving || addressee->is_paused ||
        addressee->delivered == DELIVERED_MAX)
        return false;
    tb_conversation_id(task->conversation, tb_str(addressee->name),
                       tb_str(recipient->keeps_chats_apart ? message->own_conversation : ""));
    if (!take_conversation(round, task->conversation) ||
        !is_free(round->inbox, recipient, task->conversation))
        return false;
    const bool is_prepared =
        !message->handlers->prepare || message->handlers->prepare(task->message);
    if (is_prepared && !message->is_incomplete) {
        addressee->delivered++;
        deliver(task, recipient);
    }
    return true;
}

/* Returns true if the message `asked` has been delivered, or would be if it were complete. */
static bool deliver_all(tb_inbox_t *inbox, const tb_inbox_message_t *asked) {
    if (inbox->count == 0 || inbox->is_suspended || tb_turns_are_draining(inbox->turns) ||
        tb_scheduler_awaits_adoption(inbox->scheduler))
        return false;
    round_t round = {inbox, .pool = tb_pool_new()};
    note_delivered(&round);
    note_remote_turns(&round);
    bool is_asked_next = false;
    TB_LIST_EACH (link, &inbox->tasks) {
        tb_task_t *task = TB_TASK_OF(link);
        const bool is_asked = task->message == asked;
        if (!task->recipient && !task->message->is_parked && try_to_deliver(&round, task))
            is_asked_next = is_asked_next || is_asked;
    }
    for (const addressee_t *each; (each = tb_map_any(&round.addressees));) {
        tb_map_remove(&round.addressees, each);
        if (each->subscriber)
            tb_task_begin_oldest_if_idle(inbox, each->subscriber);
    }
    tb_map_clear(&round.taken);
    tb_pool_free(round.pool);
    return is_asked_next;
}

void tb_inbox_deliver(tb_inbox_t *inbox) {
    deliver_all(inbox, NULL);
}

/* ---- Messages ---- */

size_t tb_inbox_memory_part(void) {
    return tb_memory_limit() / 8;
}

bool tb_inbox_has_room(const tb_inbox_t *inbox, size_t size, tb_err_t *err) {
    return (inbox->count < TB_INBOX_MESSAGES_MAX && inbox->bytes + size <= TB_INBOX_BYTES_MAX) ||
           tb_fail(err,
                   "the inbox is full, at its limit of %d messages or %zu MiB; try again later",
                   TB_INBOX_MESSAGES_MAX, TB_INBOX_BYTES_MAX / TB_MIB);
}

bool tb_inbox_is_within_share(const tb_inbox_t *inbox, tb_str_t client, size_t size) {
    if (!tb_inbox_has_room(inbox, size, &(tb_err_t){0}))
        return false;
    if (!tb_host_conf(inbox->host)->has_clients)
        return true;
    size_t count = 0, bytes = 0;
    TB_LIST_EACH (link, &inbox->tasks) {
        const tb_inbox_message_t *message = TB_TASK_OF(link)->message;
        if (tb_str_eq(tb_inbox_message_client(message), client)) {
            count++;
            bytes += message->size;
        }
    }
    return tb_share_allows(count, TB_INBOX_MESSAGES_MAX - inbox->count - 1) &&
           tb_share_allows(bytes, TB_INBOX_BYTES_MAX - inbox->bytes - size);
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

tb_str_t tb_inbox_message_client(const tb_inbox_message_t *message) {
    return tb_client_or_default(tb_str(message->client));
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
    return message->task->conversation;
}

void tb_inbox_let_rest(const tb_inbox_t *inbox, const char *conversation) {
    if (!tb_inbox_uses(inbox, conversation))
        tb_conversation_cache_let_rest(inbox->conversations, conversation);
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

void tb_inbox_note_delivered(tb_inbox_t *inbox, tb_subscriber_t *subscriber, tb_str_t message_id) {
    tb_task_t *task = tb_task_find(inbox, tb_client_or_default(tb_str(subscriber->client)),
                                   message_id, TB_STR(""));
    if (!task || task->recipient || !task->message->conversation[0])
        return;
    task->recipient = subscriber;
    memcpy(task->conversation, task->message->conversation, sizeof task->conversation);
    task->message->handlers->delivered(task->message);
    if (tb_list_first(&task->open_turns))
        tb_task_begin(task);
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
    inbox->conversations = conversations;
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

void tb_inbox_set_suspended(tb_inbox_t *inbox, bool is_suspended) {
    inbox->is_suspended = is_suspended;
    tb_inbox_deliver_soon(inbox);
}
