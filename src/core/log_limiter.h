/* Limits the rate of warnings that others can cause, such as one for each refused request.
 *
 * The caller gives each line a sort, such as "refused HTTP tokens". Each sort has its own
 * allowance, so a flood of one sort does not hide another. When a period in which lines were left
 * out is over, one line says how many. The engine uses this through tb_host_warn. */
#pragma once

#include "core/clock.h"

#define TB_LOG_PERIOD (10 * TB_SECOND)
#define TB_LOG_LINES_PER_PERIOD 10
#define TB_LOG_SORTS_MAX 128 /* In one period. All further sorts share one allowance. */

typedef struct tb_log_limiter tb_log_limiter_t;

tb_log_limiter_t *tb_log_limiter_new(void);
void tb_log_limiter_free(tb_log_limiter_t *limiter); /* First reports what was left out. */

/* Logs the warning `text`, unless its sort has used up its allowance. `sort` is copied, and must
 * fit after "left out 5 more lines about ". Returns when to call tb_log_limiter_tick, or
 * INT64_MAX if that is not needed. */
tb_ms_t tb_log_limiter_warn(tb_log_limiter_t *limiter, tb_ms_t now, const char *sort,
                            const char *text);
/* Reports what was left out in the periods that are over. Returns as tb_log_limiter_warn does. */
tb_ms_t tb_log_limiter_tick(tb_log_limiter_t *limiter, tb_ms_t now);
