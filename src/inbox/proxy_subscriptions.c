#include "history/message_json.h"
#include "inbox/proxy_state.h"

#define SUBSCRIPTION_OF(each) TB_OWNER(each, tb_subscription_t, link)

/* ---- To the leader ---- */

static void send_subscribe(const tb_inbox_proxy_t *proxy, tb_subscription_t *subscription) {
    const tb_subscriber_t *subscriber = &subscription->subscriber;
    tb_buf_t *out = tb_proxy_begin_message(proxy, "subscribe", subscription->number);
    tb_json_add_cstring(out, "client", subscriber->client);
    tb_json_add_cstring(out, "id", subscription->id);
    tb_json_add_flag(out, "conversations", subscriber->keeps_chats_apart);
    tb_json_add_flag(out, "retries", subscriber->retries);
    tb_json_add_flag(out, "leaving", subscriber->is_leaving);
    tb_json_add_flag(out, "holds", subscription->holds_messages);
    if (subscription->held.len > 0)
        tb_json_add_raw(out, "held", tb_buf_str(&subscription->held));
    tb_buf_free(&subscription->held);
    tb_proxy_send_message(proxy);
}

void tb_proxy_subscriptions_send_all(const tb_inbox_proxy_t *proxy) {
    TB_LIST_EACH (link, &proxy->subscriptions)
        send_subscribe(proxy, SUBSCRIPTION_OF(link));
}

void tb_inbox_proxy_subscribe(tb_inbox_proxy_t *proxy, tb_subscription_t *subscription) {
    subscription->number = ++proxy->last_number;
    tb_list_append(&proxy->subscriptions, &subscription->link);
    if (proxy->deps.transport) {
        send_subscribe(proxy, subscription);
        return;
    }
    tb_channels_expect_agent(proxy->deps.channels, tb_str(subscription->subscriber.client));
    tb_inbox_subscribe(proxy->deps.inbox, &subscription->subscriber);
}

void tb_inbox_proxy_unsubscribe(tb_inbox_proxy_t *proxy, tb_subscription_t *subscription) {
    tb_list_remove(&subscription->link);
    tb_buf_free(&subscription->held);
    if (!proxy->deps.transport) {
        tb_inbox_unsubscribe(proxy->deps.inbox, &subscription->subscriber);
        return;
    }
    tb_json_add_flag(tb_proxy_begin_message(proxy, "unsubscribe", subscription->number), "clean",
                     subscription->stops_cleanly || subscription->subscriber.is_leaving);
    tb_proxy_send_message(proxy);
}

void tb_inbox_proxy_note_clean_stop(tb_inbox_proxy_t *proxy, tb_subscription_t *subscription) {
    subscription->stops_cleanly = true;
    if (!proxy->deps.transport)
        tb_inbox_note_clean_stop(proxy->deps.inbox, &subscription->subscriber);
}

bool tb_inbox_proxy_waits_for(const tb_inbox_proxy_t *proxy,
                              const tb_subscription_t *subscription) {
    if (!proxy->deps.transport)
        return tb_inbox_waits_for(proxy->deps.inbox, &subscription->subscriber);
    /* Only a leader can end a task, so without one the wait would never end. */
    return subscription->holds_messages &&
           (proxy->has_leader || tb_proxy_may_wait(proxy, proxy->leader_lost_at));
}

void tb_inbox_proxy_stop_deliveries(tb_inbox_proxy_t *proxy) {
    TB_LIST_EACH (link, &proxy->subscriptions) {
        tb_subscription_t *subscription = SUBSCRIPTION_OF(link);
        if (!proxy->deps.transport || subscription->subscriber.is_leaving)
            continue;
        subscription->subscriber.is_leaving = true;
        tb_proxy_begin_message(proxy, "leaving", subscription->number);
        tb_proxy_send_message(proxy);
    }
}

bool tb_proxy_subscriptions_end(tb_inbox_proxy_t *proxy, const char *client, tb_str_t id) {
    bool has_any = false;
    TB_LIST_EACH (link, &proxy->subscriptions) {
        tb_subscription_t *subscription = SUBSCRIPTION_OF(link);
        if (!tb_str_is(id, subscription->id) ||
            strcmp(client, subscription->subscriber.client) != 0)
            continue;
        has_any = true;
        tb_inbox_proxy_note_clean_stop(proxy, subscription);
        subscription->end(subscription);
    }
    return has_any;
}

/* ---- From the leader ---- */

static tb_id_t id_in(const tb_json_t *json) {
    tb_id_t id;
    tb_str_copy(id.hex, sizeof id.hex, tb_json_get_string(json, "id"));
    return id;
}

static void deliver(tb_subscription_t *subscription, const tb_json_t *json) {
    tb_err_t err;
    const tb_source_t source = {tb_pool_new(), json, &err};
    tb_inbox_message_t message = {.id = id_in(json), .sender = tb_json_get_string(json, "sender")};
    tb_str_copy(message.conversation, sizeof message.conversation,
                tb_json_get_string(json, "conversation"));
    subscription->holds_messages = true;
    if (tb_message_get(&source, &message.msg))
        subscription->subscriber.deliver(&subscription->subscriber, &message);
    else
        tb_log(TB_ERROR, "cannot read a chat message from another replica: %s; upgrade this one",
               err.text);
    tb_pool_free(source.pool);
}

static void receive(tb_subscription_t *subscription, const tb_json_t *json) {
    tb_subscriber_t *subscriber = &subscription->subscriber;
    if (tb_replica_message_is(json, "deliver")) {
        deliver(subscription, json);
    } else if (tb_replica_message_is(json, "cancel") && subscriber->cancel) {
        const tb_id_t id = id_in(json);
        subscriber->cancel(subscriber, &id);
    } else if (tb_replica_message_is(json, "holds")) {
        subscription->holds_messages = tb_json_get_bool(json, "holds");
    } else if (tb_replica_message_is(json, "held")) {
        subscription->held.len = 0;
        tb_buf_add(&subscription->held, tb_json_get_span(json, "held"));
    } else if (tb_replica_message_is(json, "end")) {
        subscription->end(subscription);
    }
}

void tb_proxy_subscriptions_receive(tb_inbox_proxy_t *proxy, const tb_json_t *json) {
    TB_LIST_EACH (link, &proxy->subscriptions)
        if (SUBSCRIPTION_OF(link)->number == tb_replica_message_number(json))
            receive(SUBSCRIPTION_OF(link), json);
}
