/* Where and when a channel message arrived, and so where its replies go. */
#pragma once

#include "inbox/message_ref.h"
#include "scheduler/scheduler.h"

typedef struct {
    tb_str_t channel;
    tb_message_ref_t ref;
    tb_ms_t time; /* UTC. */
} tb_arrival_t;

tb_arrival_t tb_arrival_copy(tb_pool_t *pool, const tb_arrival_t *arrival);
/* Hashes that are the same whenever the same message, or a message of the same chat, arrives. */
tb_id_t tb_arrival_message_id(const tb_arrival_t *arrival);
tb_id_t tb_arrival_chat_id(const tb_arrival_t *arrival);
/* True if the channel is gone and the arrival is more than a week old. A channel may be missing for
 * only a moment, as while its resource is made again, so nothing is dropped sooner. */
bool tb_arrival_has_expired(const tb_arrival_t *arrival, const tb_host_t *host,
                            const tb_scheduler_t *scheduler);
