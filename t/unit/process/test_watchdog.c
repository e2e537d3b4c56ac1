#include "core/heartbeat.h"
#include "process/watchdog.h"
#include "support/unit.h"

#include <fcntl.h>
#include <signal.h>
#include <sys/wait.h>
#include <unistd.h>

#define TIMEOUT (TB_SECOND / 10)
#define DEADLINE (30 * TB_SECOND)

static bool was_killed;

static void on_killed(void *unused) {
    (void)unused;
    was_killed = true;
}

static bool has_been_killed(void) {
    return was_killed;
}

static void do_nothing(void) {}

/* Watches a child that calls `step` over and over, and never runs its event loop. */
static bool is_killed_within(tb_ms_t limit, void (*step)(void)) {
    int pings[2];
    assert_int_equal(pipe2(pings, O_NONBLOCK), 0);
    tb_watchdog_set_timeout(TIMEOUT);
    const pid_t pid = fork();
    assert_true(pid >= 0);
    if (pid == 0) {
        event_reinit(tb_loop());
        tb_heartbeat_start(pings[0]);
        for (;;)
            step();
    }
    close(pings[0]);
    was_killed = false;
    tb_watched_t *watched = tb_watchdog_add("a child", pid, pings[1], on_killed, NULL);
    tb_loop_run_until(has_been_killed, limit);
    if (!was_killed)
        kill(pid, SIGKILL);
    assert_int_equal(waitpid(pid, NULL, 0), pid);
    tb_watchdog_remove(watched);
    return was_killed;
}

static void block(void) {
    pause();
}

static void wait_as_for_a_slow_disk(void) {
    usleep(2000);
}

static void test_a_child_that_is_blocked_or_spins_is_killed(void **state) {
    (void)state;
    assert_true(is_killed_within(8 * TIMEOUT, block));
    assert_true(is_killed_within(DEADLINE, do_nothing));
}

static void test_a_child_whose_waits_keep_ending_gets_longer_but_not_for_ever(void **state) {
    (void)state;
    assert_false(is_killed_within(3 * TIMEOUT, wait_as_for_a_slow_disk));
    assert_true(is_killed_within(DEADLINE, wait_as_for_a_slow_disk));
}

static void test_a_busy_child_that_reports_progress_is_spared(void **state) {
    (void)state;
    assert_false(is_killed_within(5 * TIMEOUT, tb_heartbeat_progress));
}

int main(void) {
    const struct CMUnitTest tests[] = {
        TB_TEST(test_a_child_that_is_blocked_or_spins_is_killed),
        TB_TEST(test_a_child_whose_waits_keep_ending_gets_longer_but_not_for_ever),
        TB_TEST(test_a_busy_child_that_reports_progress_is_spared),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
