#include "core/clock.h"

#include <stdio.h>
#include <time.h>

tb_ms_t tb_ms_from_seconds(double seconds) {
    return (tb_ms_t)(seconds * 1000 + 0.999);
}

static tb_ms_t read_clock(clockid_t clock) {
    struct timespec now;
    clock_gettime(clock, &now);
    return now.tv_sec * TB_SECOND + now.tv_nsec / 1000000;
}

tb_ms_t tb_clock_now(void) {
    return read_clock(CLOCK_MONOTONIC);
}

tb_ms_t tb_clock_utc(void) {
    return read_clock(CLOCK_REALTIME);
}

tb_timestamp_t tb_clock_timestamp(tb_ms_t utc) {
    struct tm date;
    gmtime_r(&(time_t){utc / TB_SECOND}, &date);
    tb_timestamp_t stamp;
    const size_t len = strftime(stamp.text, sizeof stamp.text, "%Y-%m-%dT%H:%M:%S", &date);
    snprintf(stamp.text + len, sizeof stamp.text - len, ".%03dZ", (int)(utc % TB_SECOND));
    return stamp;
}

tb_ms_t tb_backoff(tb_ms_t delay, tb_ms_t first, tb_ms_t longest) {
    if (delay < first)
        return first;
    return delay * 2 < longest ? delay * 2 : longest;
}
