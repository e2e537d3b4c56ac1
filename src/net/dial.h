/* Connects to an address without holding up the loop. */
#pragma once

#include "core/address.h"

typedef struct tb_dial tb_dial_t;

/* Runs once, from the loop, and the dial is then gone. `fd` does not block; if it is -1, `cause`
 * says why. */
typedef void tb_dialled_t(void *ctx, int fd, const char *cause);

/* Tries a host's first 8 addresses in turn, each for 5 s. Keeps nothing of `address`. */
TB_NOT_NULL tb_dial_t *tb_dial_start(const tb_address_t *address, tb_dialled_t *done, void *ctx);
void tb_dial_cancel(tb_dial_t *dial); /* Accepts NULL. */
