/* Where a message is on a chat platform. */
#pragma once

#include "core/pool.h"

#define TB_CHATS_MAX 1024 /* Chats whose newest message is remembered, for a Job to catch up. */

typedef struct {
    tb_str_t chat, message_id;
} tb_message_ref_t;

static inline bool tb_message_ref_eq(tb_message_ref_t a, tb_message_ref_t b) {
    return tb_str_eq(a.message_id, b.message_id) && tb_str_eq(a.chat, b.chat);
}

static inline tb_message_ref_t tb_message_ref_copy(tb_pool_t *pool, tb_message_ref_t ref) {
    return (tb_message_ref_t){tb_pool_copy(pool, ref.chat), tb_pool_copy(pool, ref.message_id)};
}
