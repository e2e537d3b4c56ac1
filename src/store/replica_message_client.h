/* Replica messages are how the servers of two replicas talk. They never call each other: a message
 * goes through the sender's log worker, the database, and the receiver's log worker
 * (postgres/replica_messages.h).
 *
 * Each server has an address, which lasts as long as the server and its log worker's database
 * session both do. Like a TCP connection, an address loses and reorders nothing for as long as it
 * is open. Once it has closed, any message that was on its way from it or to it may be lost, and
 * the server gets a new address with a new number as soon as the database answers again. So
 * whatever one replica remembers for another, it forgets in `gone`, and the other sends it again in
 * `opened`.
 *
 * A message has a topic and a JSON object. Replicas of two versions run together during an upgrade,
 * so a message with an unknown topic is ignored, and a handler must ignore members that it does not
 * know.
 *
 * With the file store no address ever opens, and tb_replica_message_send does nothing. No handler
 * is called from inside a function of this file. */
#pragma once

#include "process/ipc.h"
#include "store/replica_message.h"

/* Each is optional. */
typedef struct {
    /* Borrows `json`. */
    void (*received)(tb_replica_address_t from, tb_str_t json);
    void (*opened)(tb_replica_address_t own);
    void (*closed)(void);
    /* Another replica's address has closed. This comes after the last message from it, about a
     * second after PostgreSQL has ended its session. It may name an address that never sent
     * anything. */
    void (*gone)(tb_replica_address_t other);
} tb_replica_message_handlers_t;

/* Keeps both pointers. A topic has one listener. */
void tb_replica_message_listen(const char *topic, const tb_replica_message_handlers_t *handlers);
/* Copies `json`. `to` may be TB_ALL_OTHER_REPLICAS. The message is dropped if this server has no
 * open address, or if `to` has closed. */
void tb_replica_message_send(tb_replica_address_t to, const char *topic, tb_str_t json);

/* For store/client.c, which owns the connection to the worker. */
void tb_replica_message_client_link(tb_ipc_t **worker);
void tb_replica_message_client_on_message(void *unused, const tb_ipc_msg_t *msg);
