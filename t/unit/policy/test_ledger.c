/* Clients' budgets against a clock that the test sets. A token of output costs a millionth of a
 * dollar, and the client may spend 10,000 tokens a day. */
#include "policy/ledger.h"
#include "support/unit.h"

#include <stdlib.h>

#define DAILY_TOKENS 10000
#define TOKEN_PRICE 1000
#define JANUARY_30 20483 /* Of 2026. */

static const tb_payer_t payer = {"ci", "main"};

static struct {
    tb_ms_t now, utc;
    tb_conf_t *conf;
    tb_host_t *host;
    tb_ledger_t *ledger;
    uint64_t last_change;
} world;

static tb_ms_t now(void) {
    return world.now;
}

static tb_ms_t utc(void) {
    return world.utc;
}

static void wake_at(tb_ms_t time) {
    (void)time;
}

static void store(const tb_spending_change_t *change) {
    world.last_change = change->number;
}

static void ignore(void *ctx) {
    (void)ctx;
}

static int setup(void **state) {
    (void)state;
    static const tb_host_ops_t ops = {.now = now, .utc = utc, .wake_at = wake_at};
    const tb_client_conf_t client = {"ci",
                                     .daily_usd = {true, (tb_money_t)DAILY_TOKENS * TOKEN_PRICE},
                                     .monthly_usd = {true, (tb_money_t)15000 * TOKEN_PRICE}};
    world.now = TB_SECOND;
    world.utc = JANUARY_30 * TB_DAY + TB_DAY / 2;
    world.conf = tb_conf_with_clients(&(tb_conf_t){0}, &client, 1);
    world.host = tb_host_new(&ops, world.conf);
    world.ledger = tb_ledger_new(world.host, store);
    tb_ledger_restore(world.ledger, NULL, 0);
    return 0;
}

static int teardown(void **state) {
    (void)state;
    tb_ledger_free(world.ledger);
    tb_host_free(world.host);
    free(world.conf);
    return 0;
}

static tb_reservation_state_t state_after_sync(const tb_reservation_t *reservation) {
    tb_ledger_tick(world.ledger);
    tb_ledger_stored(world.ledger, world.last_change);
    return tb_reservation_state(reservation);
}

static tb_reservation_t *reserve(uint32_t limit) {
    const tb_quote_t quote = {
        .rates.output = (tb_money_t)TOKEN_PRICE * 1000000, .answers = 1, .token_limit = limit};
    return tb_reservation_new(world.ledger, &payer, &quote, ignore, NULL);
}

static void settle(tb_reservation_t *reservation, uint64_t tokens) {
    tb_reservation_settle(reservation,
                          &(tb_spending_t){.attempts = 1, .cost = tokens * TOKEN_PRICE});
}

/* Returns the limit that the attempt got and used, or 0. */
static uint32_t spend(uint32_t limit) {
    tb_reservation_t *reservation = reserve(limit);
    const bool is_held = state_after_sync(reservation) == TB_RESERVATION_HELD;
    const uint32_t granted = is_held ? tb_reservation_token_limit(reservation) : 0;
    settle(reservation, granted);
    return granted;
}

static void test_days_and_months_start_afresh(void **state) {
    (void)state;
    assert_int_equal(spend(DAILY_TOKENS), DAILY_TOKENS);
    assert_int_equal(spend(100), 0);
    world.utc += TB_DAY;
    assert_int_equal(spend(5000), 5000);
    assert_int_equal(spend(100), 0);
    world.utc += TB_DAY;
    assert_int_equal(spend(DAILY_TOKENS), DAILY_TOKENS);
}

static void test_a_clock_that_jumps_and_comes_back_frees_nothing(void **state) {
    (void)state;
    assert_int_equal(spend(6000), 6000);
    world.utc += TB_DAY;
    assert_int_equal(spend(1000), 1000);
    world.utc += 4000 * TB_DAY;
    assert_int_equal(spend(1000), 1000);
    world.utc -= 4001 * TB_DAY;
    assert_int_equal(spend(DAILY_TOKENS), 2000);
    world.utc -= 400 * TB_DAY;
    assert_int_equal(spend(100), 0);
    /* What was dated years ahead does not count until then. */
    world.utc += 405 * TB_DAY;
    world.now += 5 * TB_DAY;
    assert_int_equal(spend(DAILY_TOKENS), DAILY_TOKENS);
}

static void test_a_small_turn_does_not_overtake_one_that_waits(void **state) {
    (void)state;
    tb_reservation_t *open = reserve(9000), *large = reserve(5000), *small = reserve(100);
    assert_int_equal(state_after_sync(large), TB_RESERVATION_WAITING);
    assert_int_equal(state_after_sync(small), TB_RESERVATION_WAITING);
    settle(open, 10);
    assert_int_equal(state_after_sync(large), TB_RESERVATION_HELD);
    assert_int_equal(tb_reservation_token_limit(large), 5000);
    assert_int_equal(state_after_sync(small), TB_RESERVATION_HELD);
    settle(large, 0);
    settle(small, 0);
}

static void test_a_wait_ends_with_what_is_left_or_a_refusal(void **state) {
    (void)state;
    tb_reservation_t *open = reserve(9000), *first = reserve(5000), *second = reserve(5000);
    assert_int_equal(state_after_sync(open), TB_RESERVATION_HELD);
    world.now += TB_BUDGET_WAIT - 1;
    assert_int_equal(state_after_sync(first), TB_RESERVATION_WAITING);
    world.now++;
    assert_int_equal(state_after_sync(first), TB_RESERVATION_HELD);
    assert_int_equal(tb_reservation_token_limit(first), 1000);
    assert_int_equal(tb_reservation_state(second), TB_RESERVATION_REFUSED);
    const tb_turn_error_t error = tb_reservation_error(second);
    assert_has(error.message, "have reserved $0.01, and");
    assert_int_equal(error.retry_after_ms, TB_DAY / 2);
    settle(open, 0);
    settle(first, 0);
    settle(second, 0);
}

static void test_a_reservation_that_is_never_synced_is_refused_and_released(void **state) {
    (void)state;
    tb_reservation_t *reservation = reserve(DAILY_TOKENS);
    world.now += TB_RESERVATION_SYNC_WAIT;
    assert_int_equal(state_after_sync(reservation), TB_RESERVATION_REFUSED);
    assert_int_equal(tb_reservation_error(reservation).code, TB_LOG_FAILURE_CODE);
    settle(reservation, 0);
    assert_int_equal(spend(DAILY_TOKENS), DAILY_TOKENS);
}

#define LEDGER_TEST(function) cmocka_unit_test_setup_teardown(function, setup, teardown)

int main(void) {
    const struct CMUnitTest tests[] = {
        LEDGER_TEST(test_days_and_months_start_afresh),
        LEDGER_TEST(test_a_clock_that_jumps_and_comes_back_frees_nothing),
        LEDGER_TEST(test_a_small_turn_does_not_overtake_one_that_waits),
        LEDGER_TEST(test_a_wait_ends_with_what_is_left_or_a_refusal),
        LEDGER_TEST(test_a_reservation_that_is_never_synced_is_refused_and_released),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
