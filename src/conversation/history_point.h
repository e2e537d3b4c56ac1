/* A history of own turns (history.h) in a saved point. */
#pragma once

#include "conversation/history.h"
#include "conversation/point_codec.h"

/* Writes what the main log adds up to, or reads it into a new history. If that fails, the history
 * can only be freed. */
void tb_history_point(tb_history_t *history, tb_point_codec_t *codec);
/* The point of the router's log has no state. It names the lines that still have an effect. */
void tb_history_name_router_lines(const tb_history_t *history, tb_point_codec_t *codec);
