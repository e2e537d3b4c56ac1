/* The count of a client's requests in the last minute. */
#include "policy/rate.h"
#include "support/rig.h"

#define MINUTE (60 * TB_SECOND)
#define LIMIT 5

/* A client that asks at odd intervals is compared with a plain list of its requests. */
static void test_a_request_fits_exactly_when_the_last_minute_has_room(void **state) {
    (void)state;
    tb_rate_t rate = {0};
    tb_ms_t taken[2000], now = 0;
    size_t count = 0;
    for (size_t i = 0; i < TB_COUNT(taken); i++) {
        now += (tb_ms_t)(i * i % 17) * TB_SECOND;
        const bool is_full = count >= LIMIT && taken[count - LIMIT] > now - MINUTE;
        assert_int_equal(tb_rate_wait(&rate, now, LIMIT),
                         is_full ? taken[count - LIMIT] + MINUTE - now : 0);
        if (!is_full)
            tb_rate_count(&rate, taken[count++] = now);
        assert_true(rate.times.len <= sizeof now * (2 * LIMIT + 1));
    }
    assert_in_range(count, 100, TB_COUNT(taken) - 100);
    tb_rate_clear(&rate);
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(test_a_request_fits_exactly_when_the_last_minute_has_room)};
    return cmocka_run_group_tests(tests, NULL, NULL);
}
