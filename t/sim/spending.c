/* The first client's budget: the store of spending, and what the provider bills. Only output has a
 * price here, so that there is no slack. The provider bills a call's whole token limit, unless the
 * call ends with a count or is refused. */
#include "parties.h"
#include "store/spending_table.h"

#include <stdlib.h>

#define TOKEN_PRICE 1000 /* In billionths of a dollar. */

static struct {
    tb_spending_table_t *disk;
    tb_spending_change_t *unstored; /* The first `applied` of them are on the disk already. */
    size_t count, capacity, applied;
    bool is_restored;
    tb_limit_t budget;
    tb_money_t billed;
} state;

tb_limit_t spending_install(void) {
    state.disk = tb_spending_table_new();
    state.budget = (tb_limit_t){sim.client_count > 1 && sim_chance(70),
                                TOKEN_PRICE * ((tb_money_t)1000 << sim_below(9))};
    return state.budget;
}

tb_prices_t spending_prices(void) {
    return (tb_prices_t){1, {{"*", .rates.output = (tb_money_t)TOKEN_PRICE * 1000000}}};
}

void spending_lift_budget(void) {
    state.budget.is_set = false;
}

/* ---- The store ---- */

void spending_store(const tb_spending_change_t *change) {
    if (sim.is_dead)
        return;
    sim_trace("  change %zu %s %zu", (size_t)change->number,
              change->is_reservation ? "reserves" : "charges", (size_t)change->spending.cost);
    state.unstored = tb_grow(state.unstored, state.count, &state.capacity, sizeof *change);
    state.unstored[state.count] = *change;
    state.unstored[state.count++].writer = 1 + sim.stops;
}

/* As a file that is compacted and read again. */
static void reload_disk(void) {
    tb_buf_t lines = {0};
    tb_err_t err;
    tb_spending_table_put(&lines, state.disk);
    tb_spending_table_free(state.disk);
    state.disk = tb_spending_table_new();
    SIM_CHECK(tb_spending_table_load(state.disk, "spending", tb_buf_str(&lines), &err), "%s",
              err.text);
    tb_buf_free(&lines);
}

/* Changes that reached the disk before a failure are sent again. */
static void write_changes(size_t count) {
    for (size_t i = 0; i < count; i++)
        SIM_CHECK(tb_spending_table_apply(state.disk, &state.unstored[i]) == (i >= state.applied),
                  "a change of spending is lost, or counts twice");
    state.applied = count > state.applied ? count : state.applied;
}

static void restore(tb_ledger_t *ledger) {
    tb_spending_table_charge_reservations(state.disk);
    size_t count;
    tb_spending_row_t *rows = tb_spending_table_rows(state.disk, &count);
    tb_day_total_t *totals = TB_NEW(sim.pool, tb_day_total_t, count + 1);
    for (size_t i = 0; i < count; i++) {
        totals[i] = (tb_day_total_t){.day = rows[i].day, .cost = rows[i].spending.cost};
        tb_str_copy(totals[i].client, sizeof totals[i].client, tb_str(rows[i].client));
    }
    free(rows);
    state.is_restored = true;
    tb_ledger_restore(ledger, totals, count);
}

bool spending_work(void) {
    if (state.is_restored && state.count == 0)
        return false;
    tb_ledger_t *ledger = tb_engine_ledger(sim.engine);
    if (sim_fault(4)) {
        sim_trace("spending cannot be stored");
        write_changes(state.is_restored ? sim_below(state.count + 1) : 0);
        reload_disk();
        tb_ledger_store_failed(ledger, "the disk failed");
    } else if (!state.is_restored) {
        sim_trace("spending is restored");
        restore(ledger);
    } else {
        const size_t count = 1 + sim_below(state.count);
        const uint64_t number = state.unstored[count - 1].number;
        sim_trace("spending is stored up to change %zu", (size_t)number);
        write_changes(count);
        state.applied -= count;
        state.count -= count;
        memmove(state.unstored, state.unstored + count, state.count * sizeof *state.unstored);
        tb_ledger_stored(ledger, number);
    }
    return true;
}

void spending_crash(void) {
    write_changes(state.is_restored ? sim_below(state.count + 1) : 0);
    reload_disk();
    state.count = state.applied = 0;
    state.is_restored = false;
}

static tb_money_t stored_cost(bool is_only_reserved) {
    size_t count;
    tb_spending_row_t *rows = tb_spending_table_rows(state.disk, &count);
    tb_money_t sum = 0;
    for (size_t i = 0; i < count; i++)
        if (strcmp(rows[i].client, TB_DEFAULT_CLIENT) == 0)
            sum += rows[i].is_reservation || !is_only_reserved ? rows[i].spending.cost : 0;
    free(rows);
    return sum;
}

void spending_check_settled(void) {
    SIM_CHECK(stored_cost(true) == 0, "a reservation is never settled");
    const tb_account_stats_t stats =
        tb_ledger_stats(tb_engine_ledger(sim.engine), TB_DEFAULT_CLIENT);
    SIM_CHECK(stats.this_month.cost == stored_cost(false) && stats.reserved.tokens == 0,
              "the server and the store disagree on what was spent");
}

/* ---- The provider ---- */

sim_call_t spending_assigned(const tb_assignment_t *assignment) {
    const bool has_budget =
        state.budget.is_set &&
        tb_str_is(tb_conversation_id_client(assignment->conversation), TB_DEFAULT_CLIENT);
    SIM_CHECK(!has_budget || assignment->budget_limit > 0, "a budget's turn has no token limit");
    return (sim_call_t){.token_limit = has_budget ? assignment->budget_limit : 0};
}

void spending_call(sim_call_t *call) {
    if (call->token_limit == 0 || call->billed > 0)
        return;
    call->billed = (tb_money_t)call->token_limit * TOKEN_PRICE;
    state.billed += call->billed;
    sim.tallies[SIM_RESERVED]++;
    SIM_CHECK(state.billed <= state.budget.value, "the provider may bill more than the budget");
    SIM_CHECK(state.billed <= stored_cost(false),
              "a call goes out before its reservation is synced");
}

void spending_report(sim_call_t *call, tb_event_t *event) {
    if (call->billed == 0)
        return;
    call->has_output |= (event->type == TB_EVENT_TEXT && event->text.len > 0) ||
                        (event->type == TB_EVENT_RELAY_DATA && event->data.text.len > 0);
    if (event->type == TB_EVENT_COMPLETE) {
        event->answer.usage.output_tokens = 1 + sim_below(sim_chance(20) ? call->token_limit : 16);
        state.billed -= call->billed - event->answer.usage.output_tokens * TOKEN_PRICE;
    } else if (event->type == TB_EVENT_ERROR && !call->has_output) {
        state.billed -= call->billed;
    }
}
