/* Counts a client's requests in the last minute. It keeps the time of each, so that no minute ever
 * has more than the limit, wherever that minute begins. */
#pragma once

#include "core/buf.h"
#include "core/clock.h"

/* Starts as zeros. */
typedef struct {
    tb_buf_t times; /* Of tb_ms_t, the oldest first. */
    size_t expired; /* How many of the first are more than a minute old. */
} tb_rate_t;

void tb_rate_count(tb_rate_t *rate, tb_ms_t now);
/* How long it is until one more request fits; 0 if it does now. `limit` is at least 1. */
tb_ms_t tb_rate_wait(const tb_rate_t *rate, tb_ms_t now, uint64_t limit);
void tb_rate_clear(tb_rate_t *rate);
