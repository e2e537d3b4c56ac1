#include "inbox/sharing.h"

#define MESSAGE_DEPTH 3 /* The message, a list of blocks, and a block. */

void tb_inbox_sharing_init(tb_inbox_sharing_t *sharing, tb_inbox_proxy_deps_t deps,
                           const tb_inbox_sharing_ops_t *ops) {
    *sharing = (tb_inbox_sharing_t){.transport = {.host = deps.host, .send = ops->send_message}};
    deps.transport = ops->send_message ? &sharing->transport : NULL;
    sharing->proxy = tb_inbox_proxy_new(&deps);
    if (deps.transport)
        sharing->leader = tb_leader_new(&(tb_leader_deps_t){deps.host, deps.inbox, deps.channels,
                                                            deps.transport, ops->give_up_lock});
}

void tb_inbox_sharing_free(tb_inbox_sharing_t *sharing) {
    tb_inbox_transport_set_address(&sharing->transport, TB_NO_REPLICA);
    if (sharing->leader)
        tb_leader_free(sharing->leader);
    tb_inbox_proxy_free(sharing->proxy);
}

/* Each type of message is known to only one of the two. */
static void receive(void *ctx, tb_replica_address_t from, tb_str_t text) {
    const tb_inbox_sharing_t *sharing = ctx;
    tb_pool_t *pool = tb_pool_new();
    const tb_json_t *json = tb_json_read_stored(pool, text, MESSAGE_DEPTH, &(tb_err_t){0});
    tb_leader_receive(sharing->leader, from, json);
    tb_inbox_proxy_receive(sharing->proxy, from, json);
    tb_pool_free(pool);
}

void tb_inbox_sharing_receive(tb_inbox_sharing_t *sharing, tb_replica_address_t from,
                              tb_str_t json) {
    receive(sharing, from, json);
}

void tb_inbox_sharing_set_address(tb_inbox_sharing_t *sharing, tb_replica_address_t own) {
    tb_inbox_transport_set_address(&sharing->transport, own);
    tb_inbox_proxy_address_changed(sharing->proxy);
    tb_leader_review(sharing->leader);
}

void tb_inbox_sharing_address_gone(tb_inbox_sharing_t *sharing, tb_replica_address_t other) {
    tb_leader_address_gone(sharing->leader, other);
    tb_inbox_proxy_address_gone(sharing->proxy, other);
}

void tb_inbox_sharing_before_delivery(tb_inbox_sharing_t *sharing) {
    if (!sharing->leader)
        return;
    tb_leader_review(sharing->leader);
    tb_inbox_transport_receive_own(&sharing->transport, receive, sharing);
    tb_inbox_proxy_tick(sharing->proxy);
}

void tb_inbox_sharing_after_delivery(tb_inbox_sharing_t *sharing) {
    if (sharing->leader)
        tb_leader_after_delivery(sharing->leader);
}

void tb_inbox_sharing_step_down(tb_inbox_sharing_t *sharing) {
    if (!sharing->leader)
        return;
    tb_inbox_proxy_decline_to_lead(sharing->proxy);
    tb_leader_step_down(sharing->leader);
}
