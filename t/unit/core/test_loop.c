#include "core/loop.h"
#include "support/unit.h"

#include <time.h>

static bool has_fired;

static int64_t microseconds(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1000000 + now.tv_nsec / 1000;
}

static void fire(void *unused) {
    (void)unused;
    has_fired = true;
}

/* The loop keeps turning, as it does in a busy process. */
static void a_timer_is_never_early(void **state) {
    (void)state;
    tb_timer_t *timer = tb_timer_new(fire, NULL);
    for (int i = 0; i < 20; i++) {
        const int64_t start = microseconds();
        tb_timer_set(timer, 3);
        for (has_fired = false; !has_fired;)
            event_base_loop(tb_loop(), EVLOOP_NONBLOCK);
        assert_true(microseconds() - start >= 3000);
    }
    tb_timer_free(timer);
}

int main(void) {
    const struct CMUnitTest tests[] = {cmocka_unit_test(a_timer_is_never_early)};
    return cmocka_run_group_tests(tests, NULL, NULL);
}
