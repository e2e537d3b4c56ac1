/* Three ledgers that share a store, whose answers come late and in any order between them. A token
 * of output is all that counts. */
#include "policy/ledger.h"
#include "support/unit.h"

#include <stdlib.h>

#define REPLICAS 3
#define BUDGET 20000
#define TODAY 20483
#define CHANGES_MAX 4096
#define ATTEMPTS 4 /* Open at a time, at each replica. */

static const tb_payer_t payer = {"ci", "main"};

typedef struct {
    tb_reservation_t *reservation;
    bool is_sent;
} attempt_t;

typedef struct {
    tb_ledger_t *ledger;
    attempt_t attempts[ATTEMPTS];
    tb_spending_change_t changes[CHANGES_MAX]; /* By their numbers. */
    uint64_t last_sent, last_applied;
    uint64_t reserved; /* In the store. */
    bool is_refused[CHANGES_MAX], is_cut_off;
} replica_t;

static struct {
    tb_ms_t now;
    tb_conf_t *conf;
    tb_host_t *host;
    replica_t replicas[REPLICAS], *current;
    uint64_t spent;         /* In the store. */
    uint64_t may_be_billed; /* By the provider. */
    size_t refusals;
    unsigned seed;
} world;

static tb_ms_t now(void) {
    return world.now;
}

static tb_ms_t utc(void) {
    return TODAY * TB_DAY;
}

static void wake_at(tb_ms_t time) {
    (void)time;
}

static void ignore(void *ctx) {
    (void)ctx;
}

static void store(const tb_spending_change_t *change) {
    assert_true(change->number < CHANGES_MAX);
    world.current->changes[world.current->last_sent = change->number] = *change;
}

static replica_t *at(size_t index) {
    return world.current = &world.replicas[index];
}

static int setup(void **state) {
    (void)state;
    static const tb_host_ops_t ops = {.now = now, .utc = utc, .wake_at = wake_at};
    static const tb_conf_t settings = {.history.postgres_file = "postgres"};
    memset(&world, 0, sizeof world);
    world.conf = tb_conf_with_clients(&settings,
                                      &(tb_client_conf_t){"ci", .daily_tokens = {true, BUDGET}}, 1);
    world.host = tb_host_new(&ops, world.conf);
    for (size_t i = 0; i < REPLICAS; i++) {
        at(i)->ledger = tb_ledger_new(world.host, store);
        tb_ledger_restore(at(i)->ledger, NULL, 0);
    }
    return 0;
}

static int teardown(void **state) {
    (void)state;
    for (size_t i = 0; i < REPLICAS; i++)
        tb_ledger_free(at(i)->ledger);
    tb_host_free(world.host);
    free(world.conf);
    return 0;
}

/* ---- The store ---- */

static void share(const replica_t *replica) {
    tb_shared_total_t totals[1 + REPLICAS] = {{.total = {"ci", TODAY, .tokens = world.spent}}};
    size_t count = 1;
    for (const replica_t *other = world.replicas; other < world.replicas + REPLICAS; other++)
        if (other != replica)
            totals[count++] = (tb_shared_total_t){{"ci", TODAY, .tokens = other->reserved},
                                                  .kind = other->is_cut_off ? TB_TOTAL_ABANDONED
                                                                            : TB_TOTAL_RESERVED};
    tb_ledger_share(replica->ledger,
                    &(tb_shared_scope_t){.since = TODAY, .last_change = replica->last_applied},
                    totals, count);
}

static void apply_next(replica_t *replica) {
    const tb_spending_change_t *change = &replica->changes[++replica->last_applied];
    const uint64_t tokens = tb_spending_tokens(&change->spending);
    uint64_t used = world.spent;
    for (size_t i = 0; i < REPLICAS; i++)
        used += world.replicas[i].reserved;
    if (!change->is_reservation) {
        if (!replica->is_refused[change->settles])
            replica->reserved -= tb_spending_tokens(&replica->changes[change->settles].spending);
        world.spent += tokens;
    } else if (used + tokens <= change->budgets.daily_tokens) {
        replica->reserved += tokens;
    } else {
        world.refusals++;
        replica->is_refused[change->number] = true;
        share(replica);
        tb_ledger_store_refused(replica->ledger, change->number);
    }
    tb_ledger_stored(replica->ledger, change->number);
}

static void sync_all(replica_t *replica) {
    for (tb_ledger_tick(replica->ledger); replica->last_applied < replica->last_sent;
         tb_ledger_tick(replica->ledger))
        apply_next(replica);
}

/* ---- Attempts ---- */

static tb_reservation_t *reserve(const replica_t *replica, uint32_t limit) {
    return tb_reservation_new(replica->ledger, &payer,
                              &(tb_quote_t){.answers = 1, .token_limit = limit}, ignore, NULL);
}

static void settle(tb_reservation_t *reservation, uint64_t tokens) {
    tb_reservation_settle(reservation, &(tb_spending_t){.output_tokens = tokens});
}

static uint32_t below(uint32_t bound) {
    return (uint32_t)rand_r(&world.seed) % bound;
}

static void end(attempt_t *attempt) {
    const uint32_t limit = attempt->is_sent ? tb_reservation_token_limit(attempt->reservation) : 0;
    const uint32_t used = below(limit / 4 + 1);
    world.may_be_billed -= limit - used;
    settle(attempt->reservation, used);
    *attempt = (attempt_t){0};
}

static void advance(const replica_t *replica, attempt_t *attempt) {
    if (!attempt->reservation) {
        attempt->reservation = reserve(replica, 100 + below(8000));
        return;
    }
    const tb_reservation_state_t state = tb_reservation_state(attempt->reservation);
    if (state == TB_RESERVATION_HELD && !attempt->is_sent) {
        attempt->is_sent = true;
        world.may_be_billed += tb_reservation_token_limit(attempt->reservation);
        assert_true(world.may_be_billed <= BUDGET);
    } else if (state == TB_RESERVATION_HELD || state == TB_RESERVATION_REFUSED || below(10) == 0) {
        end(attempt);
    }
}

static void take_a_step(void) {
    replica_t *replica = at(below(REPLICAS));
    const uint32_t kind = below(100);
    world.now += below(100);
    if (kind < 40)
        advance(replica, &replica->attempts[below(ATTEMPTS)]);
    else if (kind < 55)
        tb_ledger_tick(replica->ledger);
    else if (kind < 57)
        replica->is_cut_off = !replica->is_cut_off;
    else if (replica->is_cut_off)
        return;
    else if (kind < 65)
        share(replica);
    else if (replica->last_applied < replica->last_sent)
        apply_next(replica);
}

static void test_racing_ledgers_keep_to_the_budget_and_agree_in_the_end(void **state) {
    size_t refusals = 0;
    for (unsigned seed = 1; seed <= 200; seed++) {
        teardown(state);
        setup(state);
        world.seed = seed;
        for (size_t step = 5 * (size_t)seed; step > 0; step--)
            take_a_step();
        for (size_t i = 0; i < REPLICAS; i++) {
            replica_t *replica = at(i);
            for (attempt_t *each = replica->attempts; each < replica->attempts + ATTEMPTS; each++)
                if (each->reservation)
                    end(each);
            replica->is_cut_off = false;
            sync_all(replica);
        }
        assert_int_equal(world.spent, world.may_be_billed);
        for (size_t i = 0; i < REPLICAS; i++) {
            share(at(i));
            const tb_account_stats_t stats = tb_ledger_stats(at(i)->ledger, "ci");
            assert_int_equal(stats.today.tokens, world.spent);
            assert_int_equal(stats.reserved.tokens, 0);
        }
        refusals += world.refusals;
    }
    assert_true(refusals > 200);
}

static void test_refused_reservations_wait_in_their_order(void **state) {
    (void)state;
    tb_reservation_t *elsewhere = reserve(at(0), BUDGET);
    sync_all(at(0));
    tb_reservation_t *first = reserve(at(1), 9000), *second = reserve(at(1), 9000),
                     *third = reserve(at(1), 9000);
    sync_all(at(1));
    assert_int_equal(tb_reservation_state(first), TB_RESERVATION_WAITING);
    at(0);
    settle(elsewhere, BUDGET - 9000);
    sync_all(at(0));
    share(at(1));
    sync_all(at(1));
    assert_int_equal(tb_reservation_state(first), TB_RESERVATION_HELD);
    assert_int_equal(tb_reservation_token_limit(first), 9000);
    assert_int_equal(tb_reservation_state(second), TB_RESERVATION_WAITING);
    settle(third, 0);
    settle(second, 0);
    settle(first, 0);
}

static void test_old_news_of_other_replicas_lowers_no_limit(void **state) {
    for (int is_cut_off = 0; is_cut_off <= 1; is_cut_off++) {
        teardown(state);
        setup(state);
        tb_reservation_t *elsewhere = reserve(at(0), is_cut_off ? BUDGET : BUDGET / 2);
        sync_all(at(0));
        at(0)->is_cut_off = is_cut_off;
        share(&world.replicas[1]);
        settle(elsewhere, 0);
        sync_all(at(0));
        tb_reservation_t *ours = reserve(at(1), BUDGET);
        sync_all(at(1));
        assert_int_equal(tb_reservation_state(ours), TB_RESERVATION_HELD);
        assert_int_equal(tb_reservation_token_limit(ours), BUDGET);
        settle(ours, 0);
    }
}

static void test_shared_totals_neither_lose_nor_double_a_charge_on_its_way(void **state) {
    (void)state;
    replica_t *replica = at(0);
    tb_ledger_charge(replica->ledger, &payer, &(tb_spending_t){1, .output_tokens = 70});
    share(replica);
    assert_int_equal(tb_ledger_stats(replica->ledger, "ci").today.tokens, 70);
    /* It is stored, and the reply is lost. */
    world.spent = 70;
    replica->last_applied = 1;
    share(replica);
    assert_int_equal(tb_ledger_stats(replica->ledger, "ci").today.tokens, 70);
}

static void test_a_store_that_always_refuses_ends_the_attempt(void **state) {
    (void)state;
    replica_t *replica = at(0);
    tb_reservation_t *reservation = reserve(replica, 100);
    while (tb_reservation_state(reservation) == TB_RESERVATION_SYNCING) {
        tb_ledger_store_refused(replica->ledger, replica->last_sent);
        tb_ledger_tick(replica->ledger);
    }
    assert_int_equal(replica->last_sent, TB_RESERVATION_TRIES_MAX);
    assert_int_equal(tb_reservation_state(reservation), TB_RESERVATION_REFUSED);
    settle(reservation, 0);
    assert_int_equal(tb_ledger_stats(replica->ledger, "ci").reserved.tokens, 0);
}

#define LEDGER_TEST(function) cmocka_unit_test_setup_teardown(function, setup, teardown)

int main(void) {
    tb_log_set_level(TB_ERROR); /* Most runs pass 80% of the budget. */
    const struct CMUnitTest tests[] = {
        LEDGER_TEST(test_racing_ledgers_keep_to_the_budget_and_agree_in_the_end),
        LEDGER_TEST(test_refused_reservations_wait_in_their_order),
        LEDGER_TEST(test_old_news_of_other_replicas_lowers_no_limit),
        LEDGER_TEST(test_shared_totals_neither_lose_nor_double_a_charge_on_its_way),
        LEDGER_TEST(test_a_store_that_always_refuses_ends_the_attempt),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
