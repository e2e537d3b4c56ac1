#include "core/clock.h"

#include <stdio.h>
#include <time.h>

tb_ms_t tb_ms_from_seconds(double seconds) {
    return (tb_ms_t)(seconds * 1000 + 0.999);
}

tb_ms_t tb_clock_now(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * TB_SECOND + now.tv_nsec / 1000000;
}

tb_stamp_t tb_clock_stamp(void) {
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    struct tm utc;
    tb_stamp_t stamp;
    const size_t len =
        strftime(stamp.text, sizeof stamp.text, "%Y-%m-%dT%H:%M:%S", gmtime_r(&now.tv_sec, &utc));
    snprintf(stamp.text + len, sizeof stamp.text - len, ".%03dZ", (int)(now.tv_nsec / 1000000));
    return stamp;
}
