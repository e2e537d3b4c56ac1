/* A saved point lets a long log load without being read whole. It says what the log's first lines
 * add up to, so that only the later ones have to be replayed.
 *
 * A point holds no text. It names the lines that are still needed, such as the messages of the
 * window, and has a state of numbers and flags, which only the engine can read
 * (conversation/point_codec.h). It is derived from the log, and can be lost at any time. */
#pragma once

#include "core/str.h"
#include "history/ranges.h"

/* Lines count from 1, and blank ones do not count. The struct borrows what it points to. */
typedef struct {
    uint64_t lines;     /* How many of the log's lines the point stands for. */
    tb_numbers_t named; /* In rising order. */
    tb_str_t state;
} tb_saved_point_t;
