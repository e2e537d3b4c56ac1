/* A saved point in a message between the server and the log worker (protocol.h). */
#pragma once

#include "core/buf.h"
#include "history/saved_point.h"

void tb_point_message_put(tb_buf_t *out, const tb_saved_point_t *point);
/* The point lies in `pool`. False if `bytes` are none. */
bool tb_point_message_get(tb_str_t bytes, tb_pool_t *pool, tb_saved_point_t *point);
