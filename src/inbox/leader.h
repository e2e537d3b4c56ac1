/* With a database, one replica at a time runs the channels and the inbox: the leader. It is the one
 * that holds a lock in the database, and the database refuses the inbox's writes of any other.
 * Agents may call any replica. Its proxy (proxy.h) tells the leader of them by replica messages
 * (transport.h), and the leader stands in for them in its inbox (followers.h).
 *
 * The lock comes with a lease, which ends before the database could give the lock to another
 * replica. A leader whose lease has ended, or that has lost its address, stops its Channel Jobs and
 * takes back all messages. If nobody else has led in the meantime, as after a restart of the
 * database, it goes on with what it has in memory, and so with the posts that it could not store.
 * Otherwise it forgets its inbox. A new leader reads the inbox, and goes on as after a restart. */
#pragma once

#include "inbox/channels.h"
#include "inbox/transport.h"

typedef struct tb_leader tb_leader_t;

typedef struct {
    tb_host_t *host;
    tb_inbox_t *inbox;
    tb_channels_t *channels;
    tb_inbox_transport_t *transport;
    void (*give_up_lock)(void); /* For good. The host then calls tb_leader_forget. */
} tb_leader_deps_t;

tb_leader_t *tb_leader_new(const tb_leader_deps_t *deps);
void tb_leader_free(tb_leader_t *leader);

/* This replica has the lock until that time, in that term. A time of 0 means that it has not. */
void tb_leader_set_lease(tb_leader_t *leader, int64_t term, tb_ms_t until);
/* The stored inbox may no longer be what this replica has in memory. */
void tb_leader_forget(tb_leader_t *leader);
/* This replica is about to stop. It hands over as soon as another can lead, and leads until then.
 */
void tb_leader_step_down(tb_leader_t *leader);

/* Begins or stops leading. Must run before the channels' tick, and after a change of address. */
void tb_leader_review(tb_leader_t *leader);
void tb_leader_after_delivery(tb_leader_t *leader);
void tb_leader_receive(tb_leader_t *leader, tb_replica_address_t from, const tb_json_t *json);
void tb_leader_address_gone(tb_leader_t *leader, tb_replica_address_t other);
