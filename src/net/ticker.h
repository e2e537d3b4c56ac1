/* Watches sockets whose data may wait for a tick of a few milliseconds. While data is rare, a
 * readable socket is reported at once. While it is frequent, the sockets are checked once a tick,
 * so that one wake-up serves many. */
#pragma once

#include "core/clock.h"
#include "core/mem.h"

#include <stdbool.h>

typedef struct tb_ticker tb_ticker_t;

/* `fd` was readable a moment ago. Returns true if it probably has more, which must not wait. */
typedef bool tb_ticker_read_t(void *ctx, int fd);

TB_NOT_NULL tb_ticker_t *tb_ticker_new(tb_ms_t tick, tb_ticker_read_t *read, void *ctx);
bool tb_ticker_add(tb_ticker_t *ticker, int fd); /* False if the kernel has no room for it. */
void tb_ticker_remove(tb_ticker_t *ticker, int fd);
void tb_ticker_free(tb_ticker_t *ticker); /* Accepts NULL. */
