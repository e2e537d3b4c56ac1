/* What both ends of the messages between replicas share (replica_message_client.h,
 * postgres/replica_messages.h). */
#pragma once

#include "core/mem.h"

#include <stdint.h>

/* A positive number that no other address of the database has had. */
typedef int64_t tb_replica_address_t;

#define TB_NO_REPLICA ((tb_replica_address_t)0)
#define TB_ALL_OTHER_REPLICAS ((tb_replica_address_t)-1)

#define TB_REPLICA_MESSAGE_TOPIC_SIZE 32
#define TB_REPLICA_MESSAGE_MAX (128 * TB_MIB) /* Of one message's JSON. */

/* The start of the body of these IPC messages between the server and the log worker:
 *
 *   REPLICA_MESSAGE       either way; the JSON follows. `other` is the receiver or the sender.
 *   REPLICA_ADDRESS       from the worker: `own` has opened. TB_NO_REPLICA: the last has closed.
 *   REPLICA_ADDRESS_GONE  from the worker: `other` has closed. */
typedef struct {
    tb_replica_address_t own, other;
    char topic[TB_REPLICA_MESSAGE_TOPIC_SIZE];
} tb_replica_message_header_t;
