/* What the files behind proxy.h share. Nothing else includes this.
 *
 *   proxy.c                which replica leads, and requests to it
 *   proxy_subscriptions.c  subscriptions
 *   proxy_turns.c          turns */
#pragma once

#include "inbox/proxy.h"

struct tb_inbox_proxy {
    tb_inbox_proxy_deps_t deps;
    tb_replica_address_t leader; /* TB_NO_REPLICA if none is known. */
    tb_id_t epoch;
    uint64_t term;
    bool has_leader; /* False once `leader` has handed over, or has gone. */
    tb_ms_t leader_lost_at;
    bool declines_to_lead;
    uint64_t last_number;
    tb_list_t subscriptions, turns, requests;
};

tb_buf_t *tb_proxy_begin_message(const tb_inbox_proxy_t *proxy, const char *type, uint64_t number);
void tb_proxy_send_message(const tb_inbox_proxy_t *proxy); /* Drops it if no leader is known. */
/* Whether to go on with a wait for the leader that began at `since`. If so, asks for a tick. */
bool tb_proxy_may_wait(const tb_inbox_proxy_t *proxy, tb_ms_t since);

/* Each `receive` ignores a message with a number that is not one of its own. */
void tb_proxy_subscriptions_send_all(const tb_inbox_proxy_t *proxy);
void tb_proxy_subscriptions_receive(tb_inbox_proxy_t *proxy, const tb_json_t *json);
/* False if this replica has no such subscription. */
bool tb_proxy_subscriptions_end(tb_inbox_proxy_t *proxy, const char *client, tb_str_t id);

void tb_proxy_turns_send_all(const tb_inbox_proxy_t *proxy);
void tb_proxy_turns_receive(tb_inbox_proxy_t *proxy, const tb_json_t *json);
void tb_proxy_turns_tick(tb_inbox_proxy_t *proxy);
void tb_proxy_turns_free(tb_inbox_proxy_t *proxy);
