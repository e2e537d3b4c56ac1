#include "policy/rate.h"

#define WINDOW (60 * TB_SECOND)

static size_t count_of(const tb_rate_t *rate) {
    return rate->times.len / sizeof(tb_ms_t);
}

static tb_ms_t time_at(const tb_rate_t *rate, size_t position) {
    tb_ms_t time;
    memcpy(&time, rate->times.data + position * sizeof time, sizeof time);
    return time;
}

void tb_rate_count(tb_rate_t *rate, tb_ms_t now) {
    while (rate->expired < count_of(rate) && time_at(rate, rate->expired) + WINDOW <= now)
        rate->expired++;
    /* Moving the rest for every request would be slow at a high rate. */
    if (rate->expired > count_of(rate) / 2) {
        tb_buf_consume(&rate->times, rate->expired * sizeof now);
        rate->expired = 0;
    }
    tb_buf_add(&rate->times, TB_BYTES_OF(now));
}

tb_ms_t tb_rate_wait(const tb_rate_t *rate, tb_ms_t now, uint64_t limit) {
    if (count_of(rate) < limit)
        return 0;
    const tb_ms_t fits_at = time_at(rate, count_of(rate) - (size_t)limit) + WINDOW;
    return fits_at > now ? fits_at - now : 0;
}

void tb_rate_clear(tb_rate_t *rate) {
    tb_buf_free(&rate->times);
    rate->expired = 0;
}
