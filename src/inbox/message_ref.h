/* Where a message is on a chat platform. */
#pragma once

#include "core/pool.h"

typedef struct {
    tb_str_t chat, message_id;
} tb_spot_t;

static inline bool tb_spot_eq(tb_spot_t a, tb_spot_t b) {
    return tb_str_eq(a.message_id, b.message_id) && tb_str_eq(a.chat, b.chat);
}

static inline tb_spot_t tb_spot_copy(tb_pool_t *pool, tb_spot_t spot) {
    return (tb_spot_t){tb_pool_copy(pool, spot.chat), tb_pool_copy(pool, spot.message_id)};
}
