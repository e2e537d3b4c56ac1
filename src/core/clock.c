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

bool tb_timestamp_parse(tb_str_t text, tb_ms_t *utc) {
    tb_timestamp_t stamp;
    struct tm parts = {0};
    const char *rest = tb_str_copy(stamp.text, sizeof stamp.text, text)
                           ? strptime(stamp.text, "%Y-%m-%dT%H:%M:%S", &parts)
                           : NULL;
    if (!rest)
        return false;
    *utc = timegm(&parts) * TB_SECOND;
    if (*rest == '.')
        for (tb_ms_t unit = 100; *++rest >= '0' && *rest <= '9'; unit /= 10)
            *utc += unit * (*rest - '0');
    return strcmp(rest, "Z") == 0;
}

tb_date_t tb_date_of_day(int64_t day) {
    tb_date_t date;
    tb_str_copy(date.text, sizeof date.text, tb_str(tb_clock_timestamp(day * TB_DAY).text));
    return date;
}

bool tb_date_parse(tb_str_t text, int64_t *day) {
    tb_date_t date;
    struct tm parts = {0};
    if (!tb_str_copy(date.text, sizeof date.text, text) || !strptime(date.text, "%Y-%m-%d", &parts))
        return false;
    *day = timegm(&parts) / TB_DAY_SECONDS;
    return *day >= 0 && tb_str_is(text, tb_date_of_day(*day).text);
}

int64_t tb_month_start(int64_t day, int months) {
    struct tm parts = {0};
    gmtime_r(&(time_t){day * TB_DAY_SECONDS}, &parts);
    parts.tm_mday = 1;
    parts.tm_mon += months;
    return timegm(&parts) / TB_DAY_SECONDS;
}

tb_ms_t tb_backoff(tb_ms_t delay, tb_ms_t first, tb_ms_t longest) {
    if (delay < first)
        return first;
    return delay * 2 < longest ? delay * 2 : longest;
}
