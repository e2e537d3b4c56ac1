/* The messages that the runtime has been given: in order within a conversation, and side by side
 * between them. */
#pragma once

#include "runtime/errand.h"

void tb_desk_open(const tb_errand_conf_t *conf); /* Keeps `conf`. */
void tb_desk_take(const tb_delivery_t *delivery);
/* The connection has dropped, and with it the daemon's notion of whom a turn answers. */
void tb_desk_address_all(void);
void tb_desk_close(void);
