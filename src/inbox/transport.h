/* The messages between the inbox's leader (leader.h) and each replica's proxy (proxy.h). They go
 * through store/replica_message_client.h, except that a message to the own replica only waits for
 * the next tick.
 *
 * Each message has a "type". All but "hello" have the "epoch" of the leader, a random id for one
 * unbroken time of leading. A message of another epoch is dropped, and at a new epoch a proxy sends
 * again all that the leader has to know. A "number" is a proxy's name for a subscriber, a turn or a
 * request.
 *
 *   from a proxy      members                                   the leader's answer
 *   hello             (to all, from a new address)              leader
 *   follow            can_lead
 *   subscribe         number, client, id, held, and flags       deliver, cancel, holds, end
 *   leaving           number: it takes no further message
 *   unsubscribe       number, clean
 *   open_turn         number, client, conversation, reply_to,   accept_turn, cancel_turn
 *                     and flags
 *   end_turn          number, report, waits, sent_again         done, once that is stored
 *   end_subscription  number, client, id                        done
 *   cancel_task       number, conversation                      done
 *
 * A leader also sends "leader", with its term, to all when it begins, and "held" when it hands
 * over.
 */
#pragma once

#include "host/host.h"
#include "store/replica_message.h"
#include "json/json.h"

#define TB_INBOX_TOPIC "inbox"

typedef void tb_inbox_transport_send_t(tb_replica_address_t to, tb_str_t json);

/* Starts as zeros, except for the first two. */
typedef struct {
    tb_host_t *host;
    tb_inbox_transport_send_t *send;
    tb_replica_address_t own; /* TB_NO_REPLICA while none is open. */
    tb_buf_t draft;
    tb_buf_t to_self; /* Each message's size as a size_t, and then its JSON. */
} tb_inbox_transport_t;

/* Returns the message's open object, to which the caller may add members before it sends the
 * message. */
tb_buf_t *tb_inbox_transport_begin(tb_inbox_transport_t *transport, const char *type,
                                   const tb_id_t *epoch, uint64_t number);
/* Unlike in store/replica_message_client.h, a message to all reaches this replica too. */
void tb_inbox_transport_send(tb_inbox_transport_t *transport, tb_replica_address_t to);
/* Passes on the messages to this replica, and any more that this causes. */
void tb_inbox_transport_receive_own(tb_inbox_transport_t *transport,
                                    void (*receive)(void *ctx, tb_replica_address_t from,
                                                    tb_str_t json),
                                    void *ctx);
void tb_inbox_transport_set_address(tb_inbox_transport_t *transport, tb_replica_address_t own);

static inline bool tb_replica_message_is(const tb_json_t *json, const char *type) {
    return tb_str_is(tb_json_get_string(json, "type"), type);
}

static inline uint64_t tb_replica_message_number(const tb_json_t *json) {
    return tb_json_get_count(json, "number");
}
