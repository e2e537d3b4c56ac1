/* Makes stalled transfers give way. An upload that has stopped, or an answer that nobody reads,
 * keeps its memory until its timeout, unless other work needs that memory. Then the transfers that
 * have moved less than 64 KiB in 2 s are ended, the longest stalled first, until that work fits. */
#pragma once

#include "core/clock.h"
#include "core/list.h"

#define TB_STALLED_TEXT                                                                            \
    "the transfer had stalled, and other requests needed its memory; try again without a pause, "  \
    "or raise max_memory_mib"

/* Part of a connection or a call. Starts as zeros, except for `give_way`. */
typedef struct tb_stall_watch tb_stall_watch_t;
struct tb_stall_watch {
    void (*give_way)(tb_stall_watch_t *watch); /* Runs from the loop, and may free the watch. */
    /* Private. */
    tb_link_t link;
    size_t held, moved;
    tb_ms_t moved_at;
};

/* The transfer holds `held` bytes, and has just sent or received `moved`. One that holds little is
 * not watched, so zeros end the watch. */
void tb_stall_watch_update(tb_stall_watch_t *watch, size_t held, size_t moved);
