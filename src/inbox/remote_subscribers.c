/* The leader's stand-ins for the agents that have subscribed, at whatever replica. */
#include "history/message_json.h"
#include "inbox/followers.h"
#include "inbox/inbox_state.h"

#include <stdlib.h>

typedef struct {
    tb_link_t link;
    tb_follower_t *follower;
    uint64_t number;
    char id[TB_SUBSCRIPTION_ID_MAX + 1];
    tb_subscriber_t subscriber;
    bool holds_messages; /* As far as its proxy knows. */
} remote_t;

#define REMOTE_OF(each) TB_OWNER(each, remote_t, link)

static void deliver(tb_subscriber_t *subscriber, tb_inbox_message_t *message) {
    remote_t *remote = TB_OWNER(subscriber, remote_t, subscriber);
    tb_buf_t *out = tb_follower_begin_message(remote->follower, "deliver", remote->number);
    tb_json_add_cstring(out, "id", message->id.hex);
    tb_json_add_cstring(out, "conversation", message->conversation);
    tb_json_add_string(out, "sender", message->sender);
    tb_blocks_put(out, message->msg.blocks, message->msg.block_count);
    tb_follower_send_message(remote->follower);
    remote->holds_messages = true;
}

static void cancel(tb_subscriber_t *subscriber, const tb_id_t *message_id) {
    const remote_t *remote = TB_OWNER(subscriber, remote_t, subscriber);
    tb_buf_t *out = tb_follower_begin_message(remote->follower, "cancel", remote->number);
    tb_json_add_cstring(out, "id", message_id->hex);
    tb_follower_send_message(remote->follower);
}

void tb_remote_subscriber_add(tb_follower_t *follower, const tb_json_t *json) {
    remote_t *remote = tb_alloc(sizeof *remote);
    *remote =
        (remote_t){.follower = follower,
                   .number = tb_replica_message_number(json),
                   .subscriber = {.deliver = deliver,
                                  .cancel = cancel,
                                  .keeps_chats_apart = tb_json_get_bool(json, "conversations"),
                                  .retries = tb_json_get_bool(json, "retries"),
                                  .is_leaving = tb_json_get_bool(json, "leaving")},
                   .holds_messages = tb_json_get_bool(json, "holds")};
    tb_subscriber_t *subscriber = &remote->subscriber;
    tb_str_copy(remote->id, sizeof remote->id, tb_json_get_string(json, "id"));
    tb_str_copy(subscriber->client, sizeof subscriber->client, tb_json_get_string(json, "client"));
    tb_list_append(&follower->subscribers, &remote->link);
    tb_channels_expect_agent(follower->all->channels, tb_str(subscriber->client));
    tb_inbox_subscribe(follower->all->inbox, subscriber);
    TB_JSON_EACH_ITEM (id, tb_json_get(json, "held"))
        tb_inbox_note_delivered(follower->all->inbox, subscriber, tb_json_string(id));
}

static remote_t *find(const tb_follower_t *follower, const tb_json_t *json) {
    TB_LIST_EACH (link, &follower->subscribers)
        if (REMOTE_OF(link)->number == tb_replica_message_number(json))
            return REMOTE_OF(link);
    return NULL;
}

static void drop(remote_t *remote, bool is_clean) {
    tb_inbox_t *inbox = remote->follower->all->inbox;
    if (is_clean)
        tb_inbox_note_clean_stop(inbox, &remote->subscriber);
    tb_inbox_unsubscribe(inbox, &remote->subscriber);
    tb_list_remove(&remote->link);
    free(remote);
}

void tb_remote_subscriber_note_leaving(tb_follower_t *follower, const tb_json_t *json) {
    remote_t *remote = find(follower, json);
    if (remote)
        remote->subscriber.is_leaving = true;
}

void tb_remote_subscriber_remove(tb_follower_t *follower, const tb_json_t *json) {
    remote_t *remote = find(follower, json);
    if (remote)
        drop(remote, tb_json_get_bool(json, "clean"));
}

void tb_remote_subscribers_end(tb_follower_t *follower, tb_str_t client, tb_str_t id) {
    TB_LIST_EACH (link, &follower->subscribers) {
        remote_t *remote = REMOTE_OF(link);
        if (!tb_str_is(id, remote->id) || !tb_str_is(client, remote->subscriber.client))
            continue;
        tb_follower_begin_message(follower, "end", remote->number);
        tb_follower_send_message(follower);
        drop(remote, true);
    }
}

/* That an agent holds nothing is told only once all is stored, and so after the end of its last
 * turn has been confirmed. Its subscription may then be ended. */
void tb_remote_subscribers_tick(tb_follower_t *follower) {
    const tb_followers_t *all = follower->all;
    TB_LIST_EACH (link, &follower->subscribers) {
        remote_t *remote = REMOTE_OF(link);
        const bool holds = tb_inbox_waits_for(all->inbox, &remote->subscriber);
        if (holds == remote->holds_messages ||
            !tb_channels_have_synced(all->channels, tb_channels_mark(all->channels)))
            continue;
        remote->holds_messages = holds;
        tb_json_add_bool(tb_follower_begin_message(follower, "holds", remote->number), "holds",
                         holds);
        tb_follower_send_message(follower);
    }
}

/* An agent whose last turn has failed may have given its message up. */
static void put_held(tb_buf_t *out, const remote_t *remote) {
    TB_LIST_EACH (link, &remote->follower->all->inbox->tasks) {
        const tb_task_t *task = TB_TASK_OF(link);
        if (task->recipient == &remote->subscriber && !task->has_last_error)
            tb_json_add_cstring(out, NULL, task->message->id.hex);
    }
}

void tb_remote_subscribers_tell_held(const tb_follower_t *follower) {
    TB_LIST_EACH (link, &follower->subscribers) {
        tb_buf_t *out = tb_follower_begin_message(follower, "held", REMOTE_OF(link)->number);
        TB_JSON_IN_ARRAY (out, "held")
            put_held(out, REMOTE_OF(link));
        tb_follower_send_message(follower);
    }
}

void tb_remote_subscribers_drop(tb_follower_t *follower) {
    TB_LIST_EACH (link, &follower->subscribers)
        drop(REMOTE_OF(link), true);
}
