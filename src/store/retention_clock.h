/* The time before which a conversation counts as idle, safe against a clock that jumps forward.
 *
 * The wall clock is compared with the time since the machine booted, which nobody can set. Where
 * the wall clock has moved on by itself, that span is a gap, and does not count as idle time. A gap
 * is a clock that was set forward, or a machine that was off: the two cannot be told apart. The
 * gaps are kept in retention.json. With no such file, the clock is trusted. */
#pragma once

#include "core/buf.h"
#include "core/clock.h"
#include "core/err.h"

#define TB_CLOCK_GAP_MIN (3600 * TB_SECOND)
#define TB_CLOCK_GAPS_MAX 64 /* Beyond that, the two oldest become one. */

typedef struct {
    tb_ms_t end, length; /* The end is in UTC. */
} tb_clock_gap_t;

/* Starts as {0}. */
typedef struct {
    tb_ms_t seen;                           /* The latest reading of the wall clock, or 0. */
    tb_ms_t booted;                         /* When the machine booted, by that reading. */
    tb_clock_gap_t gaps[TB_CLOCK_GAPS_MAX]; /* The oldest first. */
    size_t gap_count;
} tb_retention_clock_t;

/* Takes a reading. Returns the length of the gap that it shows, or 0. */
tb_ms_t tb_retention_clock_note(tb_retention_clock_t *clock, tb_ms_t utc, tb_ms_t since_boot);
/* What was last used before the result has been idle for `days`, as of the latest reading. */
tb_ms_t tb_retention_clock_cutoff(const tb_retention_clock_t *clock, uint32_t days);

/* As retention.json has it. If `json` is damaged, the clock stays as it is. */
bool tb_retention_clock_decode(tb_retention_clock_t *clock, tb_str_t json);
void tb_retention_clock_encode(const tb_retention_clock_t *clock, tb_buf_t *json);
bool tb_retention_clock_load(tb_retention_clock_t *clock, const char *path, tb_err_t *err);
bool tb_retention_clock_store(const tb_retention_clock_t *clock, const char *path, tb_err_t *err);
