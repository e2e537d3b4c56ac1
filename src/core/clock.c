#include "core/clock.h"

#include <ctype.h>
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

tb_ms_t tb_clock_since_boot(void) {
    return read_clock(CLOCK_BOOTTIME);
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

/* Takes `before` and a number of `digits` digits, from 0 to `max`. */
static bool take_field(tb_str_t *text, const char *before, size_t digits, int max, int *number) {
    const size_t end = strlen(before) + digits;
    if (text->len < end || !tb_str_starts(*text, before))
        return false;
    *number = 0;
    for (size_t i = end - digits; i < end; i++) {
        if (!isdigit((unsigned char)text->ptr[i]))
            return false;
        *number = 10 * *number + text->ptr[i] - '0';
    }
    *text = tb_str_skip(*text, end);
    return *number <= max;
}

/* Not with strptime, which takes the 30th of February, and is slow for each line of a history. */
bool tb_timestamp_parse(tb_str_t text, tb_ms_t *utc) {
    struct tm parts = {0};
    int year, month, day, hours = 0, minutes = 0, digit;
    if (!take_field(&text, "", 4, 9999, &year) || !take_field(&text, "-", 2, 12, &month) ||
        !take_field(&text, "-", 2, 31, &day) || !take_field(&text, "T", 2, 23, &parts.tm_hour) ||
        !take_field(&text, ":", 2, 59, &parts.tm_min) ||
        !take_field(&text, ":", 2, 59, &parts.tm_sec) || month == 0)
        return false;
    parts.tm_year = year - 1900;
    parts.tm_mon = month - 1;
    parts.tm_mday = day;
    tb_ms_t time = timegm(&parts) * TB_SECOND;
    for (tb_ms_t unit = 100; take_field(&text, unit == 100 ? "." : "", 1, 9, &digit); unit /= 10)
        time += unit * digit;
    const char *sign = tb_str_starts(text, "-") ? "-" : "+";
    if (!tb_str_is(text, "Z") && !(take_field(&text, sign, 2, 23, &hours) &&
                                   take_field(&text, ":", 2, 59, &minutes) && text.len == 0))
        return false;
    *utc = time + (*sign == '-' ? 60 : -60) * TB_SECOND * (60 * hours + minutes);
    return parts.tm_mday == day && *utc >= 0;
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
