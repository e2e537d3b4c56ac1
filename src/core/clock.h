/* Clocks, durations and backoff. */
#pragma once

#include "core/str.h"

#include <stdint.h>

/* Milliseconds: a duration, or a reading of the monotonic clock. */
typedef int64_t tb_ms_t;

#define TB_SECOND ((tb_ms_t)1000)
#define TB_DAY_SECONDS 86400
#define TB_DAY (TB_DAY_SECONDS * TB_SECOND)
/* For "%g s" in a message. */
#define TB_SECONDS(ms) ((double)(ms) / 1000)

typedef struct {
    char text[32];
} tb_timestamp_t;

/* Rounds up, so that a short time does not become 0, which often means "never". */
tb_ms_t tb_ms_from_seconds(double seconds);
tb_ms_t tb_clock_now(void);
tb_ms_t tb_clock_since_boot(void); /* Also counts the time for which the machine was suspended. */
tb_ms_t tb_clock_utc(void);        /* Since 1970. This clock may jump. */
tb_timestamp_t tb_clock_timestamp(tb_ms_t utc); /* As 2026-01-02T03:04:05.678Z. */
/* Takes that form, with any number of decimals or none, and with an offset such as +02:00. */
bool tb_timestamp_parse(tb_str_t text, tb_ms_t *utc);

/* A day is counted from 1970-01-01, in UTC. */
#define TB_LAST_DAY 2932896 /* 9999-12-31 */

typedef struct {
    char text[sizeof "2026-01-02"];
} tb_date_t;

tb_date_t tb_date_of_day(int64_t day);
bool tb_date_parse(tb_str_t text, int64_t *day); /* Takes only a real date, as 2026-01-02. */
/* The first day of the month that is `months` after that of `day`. */
int64_t tb_month_start(int64_t day, int months);

/* Exponential backoff: returns twice the previous `delay`, but at least `first` and at most
 * `longest`. */
tb_ms_t tb_backoff(tb_ms_t delay, tb_ms_t first, tb_ms_t longest);
