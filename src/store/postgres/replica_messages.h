/* The log worker's part of the messages between replicas. store/replica_message_client.h says what
 * it promises.
 *
 * A message is a row of the table `replica_messages` until its receiver has taken it, and NOTIFY
 * wakes the receiver. */
#pragma once

#include "store/postgres/worker.h"

extern const tb_pg_part_t tb_pg_replica_messages_part;
