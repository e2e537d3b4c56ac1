/* How agents that call over gRPC, and the operator's commands, reach the inbox.
 *
 * With a history in files, each function here only calls the inbox. With a database, the inbox is
 * the leader's (leader.h), which may be any replica and may change at any time. The proxy then
 * keeps the subscriptions and turns of its own replica, and tells each leader of them by replica
 * messages.
 *
 * A turn that may be part of a task waits for the leader twice. Before it opens, it learns its
 * message's model, and whether its task was cancelled. And its agent learns of its end only once
 * the leader has stored the reply. So a task's turns reach the leader in order even if each runs at
 * another replica, and an agent whose replica dies before that sends the turn again, and has the
 * logged answer replayed. Both waits have a limit. No other turn causes any replica message. */
#pragma once

#include "inbox/channels.h"
#include "inbox/transport.h"

typedef struct tb_inbox_proxy tb_inbox_proxy_t;
typedef struct tb_proxied_turn tb_proxied_turn_t;

/* ---- Subscriptions ---- */

/* Part of the front end's own object. */
typedef struct tb_subscription tb_subscription_t;
struct tb_subscription {
    tb_subscriber_t subscriber;
    char id[TB_SUBSCRIPTION_ID_MAX + 1]; /* May be empty. */
    /* The agent has asked for this. The callback must call tb_inbox_proxy_unsubscribe. */
    void (*end)(tb_subscription_t *subscription);

    /* Only the proxy uses these. */
    tb_link_t link;
    uint64_t number;
    bool holds_messages, stops_cleanly;
    tb_buf_t held; /* The JSON list of its messages' ids, from a leader that has handed over. */
};

void tb_inbox_proxy_subscribe(tb_inbox_proxy_t *proxy, tb_subscription_t *subscription);
void tb_inbox_proxy_unsubscribe(tb_inbox_proxy_t *proxy, tb_subscription_t *subscription);
/* These two are like their namesakes in inbox.h. */
void tb_inbox_proxy_note_clean_stop(tb_inbox_proxy_t *proxy, tb_subscription_t *subscription);
bool tb_inbox_proxy_waits_for(const tb_inbox_proxy_t *proxy, const tb_subscription_t *subscription);
/* This replica is about to stop, so its subscribers get no further message. */
void tb_inbox_proxy_stop_deliveries(tb_inbox_proxy_t *proxy);

/* ---- Requests. `waiter` may be called at once, and is also called if no leader answers. ---- */

/* Ends the client's subscriptions with that id, at whatever replica. */
void tb_inbox_proxy_end_subscription(tb_inbox_proxy_t *proxy, const char *client, tb_str_t id,
                                     tb_cancel_waiter_t *waiter);
void tb_inbox_proxy_cancel_delivered(tb_inbox_proxy_t *proxy, const char *conversation,
                                     tb_cancel_waiter_t *waiter);

/* ---- Turns ---- */

/* As tb_turn_open, for a request that lies in `pool`. If the turn goes through the leader, this
 * first sets `*proxied`, which lasts until the agent's last callback. */
void tb_inbox_proxy_open_turn(tb_inbox_proxy_t *proxy, tb_pool_t *pool, const tb_request_t *request,
                              tb_agent_t *agent, tb_proxied_turn_t **proxied);
void tb_proxied_turn_hang_up(tb_proxied_turn_t *turn); /* As tb_turn_hang_up. Accepts NULL. */
/* Whether an agent waits for such a turn, which need not be open. */
bool tb_inbox_proxy_has_turns(const tb_inbox_proxy_t *proxy);

/* ---- For the engine ---- */

typedef struct {
    tb_host_t *host;
    tb_turns_t *turns;
    tb_inbox_t *inbox;
    tb_channels_t *channels;
    tb_inbox_transport_t *transport; /* NULL with a history in files. */
} tb_inbox_proxy_deps_t;

tb_inbox_proxy_t *tb_inbox_proxy_new(const tb_inbox_proxy_deps_t *deps);
void tb_inbox_proxy_free(tb_inbox_proxy_t *proxy);
void tb_inbox_proxy_tick(tb_inbox_proxy_t *proxy);
void tb_inbox_proxy_address_changed(tb_inbox_proxy_t *proxy);
void tb_inbox_proxy_address_gone(tb_inbox_proxy_t *proxy, tb_replica_address_t other);
void tb_inbox_proxy_receive(tb_inbox_proxy_t *proxy, tb_replica_address_t from,
                            const tb_json_t *json);
void tb_inbox_proxy_decline_to_lead(tb_inbox_proxy_t *proxy);
