/* Watches sockets whose news may wait for a tick. While news is rare each is reported at once;
 * while it is frequent they are looked at once a tick, so that one wake-up serves many. */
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
