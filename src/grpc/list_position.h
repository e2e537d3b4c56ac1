/* The query worker's `next` has a number that counts the conversations of all clients. So a client
 * gets it only in a sealed form, which it can neither read nor alter, and which holds until the
 * server restarts. */
#pragma once

#include "core/pool.h"

tb_str_t tb_list_position_seal(tb_pool_t *pool, tb_str_t position); /* "" stays "". */
bool tb_list_position_open(tb_pool_t *pool, tb_str_t sealed, tb_str_t *position);
