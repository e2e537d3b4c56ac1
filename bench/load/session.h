/* The requests of a coding agent, in Chat or Messages as `work.speaks_messages` says. Each turn
 * adds the model's last tool call, and a file of source code as that call's result. */
#pragma once

#include "core/buf.h"

#include <stdint.h>

/* Both append to a request that is written up to the end of its last message. `seed` chooses the
 * words, and is advanced, so that no two sessions or files have the same text. */
void session_begin(tb_buf_t *body, uint32_t *seed);
void session_add_turn(tb_buf_t *body, uint32_t *seed, tb_str_t answer, tb_str_t call_id);
