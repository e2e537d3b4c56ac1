/* Warnings about a state that is looked at again and again, in rounds. Each is logged only if the
 * round before did not have it. Starts as {0}. */
#pragma once

#include "core/map.h"
#include "core/mem.h"

typedef struct {
    tb_map_t earlier, present; /* The hashes of the texts. */
} tb_standing_warnings_t;

TB_PRINTF(2) void tb_standing_warn(tb_standing_warnings_t *warnings, const char *format, ...);
void tb_standing_warnings_end_round(tb_standing_warnings_t *warnings);
