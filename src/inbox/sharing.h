/* The inbox that the replicas of one database share. This joins a replica's leader (leader.h) and
 * its proxy (proxy.h) to their transport (transport.h), and is what the engine and its host call.
 */
#pragma once

#include "inbox/leader.h"
#include "inbox/proxy.h"

typedef struct {
    tb_inbox_transport_send_t *send_message; /* NULL with a history in files. */
    void (*give_up_lock)(void);
} tb_inbox_sharing_ops_t;

typedef struct {
    tb_inbox_transport_t transport;
    tb_leader_t *leader; /* NULL with a history in files. */
    tb_inbox_proxy_t *proxy;
} tb_inbox_sharing_t;

/* `deps.transport` is not used. Must come before the scheduler is configured. */
void tb_inbox_sharing_init(tb_inbox_sharing_t *sharing, tb_inbox_proxy_deps_t deps,
                           const tb_inbox_sharing_ops_t *ops);
void tb_inbox_sharing_free(tb_inbox_sharing_t *sharing);
/* The two halves of its tick, which go around those of the channels. */
void tb_inbox_sharing_before_delivery(tb_inbox_sharing_t *sharing);
void tb_inbox_sharing_after_delivery(tb_inbox_sharing_t *sharing);
/* This replica is about to stop, so another one is to lead. May be called more than once. */
void tb_inbox_sharing_step_down(tb_inbox_sharing_t *sharing);

/* ---- What store/replica_message_client.h tells ---- */

void tb_inbox_sharing_set_address(tb_inbox_sharing_t *sharing, tb_replica_address_t own);
void tb_inbox_sharing_address_gone(tb_inbox_sharing_t *sharing, tb_replica_address_t other);
void tb_inbox_sharing_receive(tb_inbox_sharing_t *sharing, tb_replica_address_t from,
                              tb_str_t json);
