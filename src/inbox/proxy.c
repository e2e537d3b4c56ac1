#include "inbox/proxy_state.h"

#include <stdlib.h>

/* How long anything waits for the leader. A handover takes less. */
#define WAIT_LIMIT (2 * TB_HANDOVER_LIMIT)
#define WAIT_LIMIT_WITHOUT_DATABASE (2 * TB_SECOND)

typedef struct {
    tb_link_t link;
    uint64_t number;
    tb_ms_t since;
    const char *type;
    char client[TB_CLIENT_NAME_SIZE], id[TB_SUBSCRIPTION_ID_MAX + 1];
    char conversation[TB_CONVERSATION_SIZE];
    tb_cancel_waiter_t *waiter; /* NULL once it has left. */
} request_t;

#define REQUEST_OF(each) TB_OWNER(each, request_t, link)

tb_buf_t *tb_proxy_begin_message(const tb_inbox_proxy_t *proxy, const char *type, uint64_t number) {
    return tb_inbox_transport_begin(proxy->deps.transport, type, &proxy->epoch, number);
}

void tb_proxy_send_message(const tb_inbox_proxy_t *proxy) {
    tb_inbox_transport_send(proxy->deps.transport, proxy->leader);
}

bool tb_proxy_may_wait(const tb_inbox_proxy_t *proxy, tb_ms_t since) {
    const bool has_database = proxy->deps.transport->own != TB_NO_REPLICA;
    const tb_ms_t end = since + (has_database ? WAIT_LIMIT : WAIT_LIMIT_WITHOUT_DATABASE);
    if (tb_host_now(proxy->deps.host) >= end)
        return false;
    tb_host_wake_by(proxy->deps.host, end);
    return true;
}

/* ---- Requests ---- */

static void send_request(const tb_inbox_proxy_t *proxy, const request_t *request) {
    tb_buf_t *out = tb_proxy_begin_message(proxy, request->type, request->number);
    tb_json_add_optional(out, "client", tb_str(request->client));
    tb_json_add_optional(out, "id", tb_str(request->id));
    tb_json_add_optional(out, "conversation", tb_str(request->conversation));
    tb_proxy_send_message(proxy);
}

static request_t *add_request(tb_inbox_proxy_t *proxy, const char *type,
                              tb_cancel_waiter_t *waiter) {
    request_t *request = tb_alloc(sizeof *request);
    *request = (request_t){.number = ++proxy->last_number,
                           .since = tb_host_now(proxy->deps.host),
                           .type = type,
                           .waiter = waiter};
    waiter->place = &request->waiter;
    tb_list_append(&proxy->requests, &request->link);
    tb_host_wake_soon(proxy->deps.host);
    return request;
}

static void forget_request(request_t *request) {
    if (request->waiter)
        tb_cancel_waiter_leave(request->waiter);
    tb_list_remove(&request->link);
    free(request);
}

static void end_request(request_t *request) {
    tb_cancel_waiter_t *waiter = request->waiter;
    forget_request(request);
    if (waiter)
        waiter->done(waiter, false, NULL);
}

void tb_inbox_proxy_end_subscription(tb_inbox_proxy_t *proxy, const char *client, tb_str_t id,
                                     tb_cancel_waiter_t *waiter) {
    if (id.len == 0 || id.len > TB_SUBSCRIPTION_ID_MAX || memchr(id.ptr, 0, id.len) ||
        tb_proxy_subscriptions_end(proxy, client, id) || !proxy->deps.transport) {
        waiter->done(waiter, false, NULL);
        return;
    }
    request_t *request = add_request(proxy, "end_subscription", waiter);
    tb_str_copy(request->client, sizeof request->client, tb_str(client));
    tb_str_copy(request->id, sizeof request->id, id);
    send_request(proxy, request);
}

void tb_inbox_proxy_cancel_delivered(tb_inbox_proxy_t *proxy, const char *conversation,
                                     tb_cancel_waiter_t *waiter) {
    if (!proxy->deps.transport || tb_host_conf(proxy->deps.host)->channel_count == 0) {
        tb_inbox_cancel_delivered(proxy->deps.inbox, conversation, waiter);
        return;
    }
    request_t *request = add_request(proxy, "cancel_task", waiter);
    tb_str_copy(request->conversation, sizeof request->conversation, tb_str(conversation));
    send_request(proxy, request);
}

/* ---- The leader ---- */

static void send_follow(const tb_inbox_proxy_t *proxy) {
    tb_json_add_flag(tb_proxy_begin_message(proxy, "follow", 0), "can_lead",
                     !proxy->declines_to_lead);
    tb_proxy_send_message(proxy);
}

/* A leader that was stopped may announce itself after its successor. */
static void follow(tb_inbox_proxy_t *proxy, tb_replica_address_t leader, const tb_json_t *json) {
    const tb_str_t epoch = tb_json_get_string(json, "epoch");
    if (tb_json_get_count(json, "term") < proxy->term || tb_str_is(epoch, proxy->epoch.hex))
        return;
    proxy->leader = leader;
    proxy->has_leader = true;
    proxy->term = tb_json_get_count(json, "term");
    tb_str_copy(proxy->epoch.hex, sizeof proxy->epoch.hex, epoch);
    send_follow(proxy);
    tb_proxy_subscriptions_send_all(proxy);
    tb_proxy_turns_send_all(proxy);
    TB_LIST_EACH (link, &proxy->requests)
        send_request(proxy, REQUEST_OF(link));
}

static void note_leader_lost(tb_inbox_proxy_t *proxy) {
    if (proxy->has_leader)
        proxy->leader_lost_at = tb_host_now(proxy->deps.host);
    proxy->has_leader = false;
}

void tb_inbox_proxy_address_gone(tb_inbox_proxy_t *proxy, tb_replica_address_t other) {
    if (other == proxy->leader)
        note_leader_lost(proxy);
}

void tb_inbox_proxy_address_changed(tb_inbox_proxy_t *proxy) {
    note_leader_lost(proxy);
    proxy->leader = TB_NO_REPLICA;
    proxy->epoch = (tb_id_t){0};
    proxy->term = 0;
    tb_proxy_begin_message(proxy, "hello", 0);
    tb_inbox_transport_send(proxy->deps.transport, TB_ALL_OTHER_REPLICAS);
    tb_host_wake_soon(proxy->deps.host);
}

void tb_inbox_proxy_decline_to_lead(tb_inbox_proxy_t *proxy) {
    proxy->declines_to_lead = true;
    send_follow(proxy);
}

void tb_inbox_proxy_receive(tb_inbox_proxy_t *proxy, tb_replica_address_t from,
                            const tb_json_t *json) {
    if (tb_replica_message_is(json, "leader")) {
        follow(proxy, from, json);
        return;
    }
    if (from != proxy->leader || !tb_str_is(tb_json_get_string(json, "epoch"), proxy->epoch.hex))
        return;
    if (tb_replica_message_is(json, "held"))
        note_leader_lost(proxy);
    tb_proxy_subscriptions_receive(proxy, json);
    tb_proxy_turns_receive(proxy, json);
    TB_LIST_EACH (link, &proxy->requests)
        if (REQUEST_OF(link)->number == tb_replica_message_number(json) &&
            tb_replica_message_is(json, "done"))
            end_request(REQUEST_OF(link));
}

/* ---- The proxy ---- */

void tb_inbox_proxy_tick(tb_inbox_proxy_t *proxy) {
    tb_proxy_turns_tick(proxy);
    TB_LIST_EACH (link, &proxy->requests)
        if (!tb_proxy_may_wait(proxy, REQUEST_OF(link)->since))
            end_request(REQUEST_OF(link));
}

tb_inbox_proxy_t *tb_inbox_proxy_new(const tb_inbox_proxy_deps_t *deps) {
    tb_inbox_proxy_t *proxy = tb_alloc(sizeof *proxy);
    proxy->deps = *deps;
    tb_list_init(&proxy->subscriptions);
    tb_list_init(&proxy->turns);
    tb_list_init(&proxy->requests);
    return proxy;
}

void tb_inbox_proxy_free(tb_inbox_proxy_t *proxy) {
    tb_proxy_turns_free(proxy);
    TB_LIST_EACH (link, &proxy->requests)
        forget_request(REQUEST_OF(link));
    free(proxy);
}
