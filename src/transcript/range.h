/* Reads some turns of a log, in a time that does not grow with the rest of it.
 *
 * What is new in a relayed request depends on the requests before it. So a few of those are read
 * first, unseen: the latest ones, and each that a request of the range most likely continues. All
 * older messages are known only by their pieces' numbers (reader.h). */
#pragma once

#include "transcript/entry.h"
#include "transcript/outline.h"

typedef struct {
    size_t first, end; /* Indexes of turns. `end` is that of the first turn after the range. */
} tb_turn_range_t;

typedef struct {
    /* Gets the entries in the order of the log, so those of several turns may be mixed. The LOSS
     * for a line that cannot be read has no record. */
    void (*take)(void *context, size_t turn, const tb_entry_t *entry);
    void *context;
} tb_range_sink_t;

void tb_range_read(tb_outline_t *outline, tb_turn_range_t range, const tb_range_sink_t *sink);
