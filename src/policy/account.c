#include "policy/account.h"

#include "core/decimal.h"

#include <inttypes.h>
#include <stdio.h>

#define BUDGETS 3

/* One of a client's budgets, as it stands now. */
typedef struct {
    const char *setting, *period;
    tb_limit_t limit;
    uint64_t spent, reserved;
    bool is_money;
    int64_t reset_day;
} budget_t;

typedef struct {
    char text[48];
} shown_t;

bool tb_client_has_money_budget(const tb_client_conf_t *client) {
    return client->daily_usd.is_set || client->monthly_usd.is_set;
}

bool tb_client_has_budget(const tb_client_conf_t *client) {
    return tb_client_has_money_budget(client) || client->daily_tokens.is_set;
}

static uint64_t budget_of(tb_limit_t limit) {
    return limit.is_set ? limit.value : TB_NO_BUDGET;
}

tb_client_budgets_t tb_client_budgets(const tb_client_conf_t *client) {
    return (tb_client_budgets_t){.daily_tokens = budget_of(client->daily_tokens),
                                 .daily_cost = budget_of(client->daily_usd),
                                 .monthly_cost = budget_of(client->monthly_usd)};
}

/* ---- Days ---- */

static void add(tb_amount_t *sum, tb_amount_t more) {
    sum->tokens = tb_add_capped(sum->tokens, more.tokens);
    sum->cost = tb_add_capped(sum->cost, more.cost);
}

/* A new day takes the place of the earliest. */
static tb_account_day_t *need_day(tb_account_t *account, int64_t day) {
    tb_account_day_t *earliest = account->days;
    for (tb_account_day_t *each = account->days; each < account->days + account->day_count;
         each++) {
        if (each->day == day)
            return each;
        if (each->day < earliest->day)
            earliest = each;
    }
    tb_account_day_t *place =
        account->day_count < TB_BUDGET_DAYS ? &account->days[account->day_count++] : earliest;
    *place = (tb_account_day_t){.day = day};
    return place;
}

void tb_account_restore(tb_account_t *account, int64_t day, tb_amount_t spent) {
    add(&need_day(account, day)->spent, spent);
}

void tb_account_forget(tb_account_t *account, int64_t since) {
    account->reserved_elsewhere = (tb_amount_t){0};
    for (tb_account_day_t *each = account->days; each < account->days + account->day_count;
         each++) {
        each->abandoned = (tb_amount_t){0};
        if (each->day >= since)
            each->spent = (tb_amount_t){0};
    }
}

void tb_account_take(tb_account_t *account, const tb_host_t *host,
                     const tb_shared_total_t *shared) {
    const tb_amount_t amount = {shared->total.tokens, shared->total.cost};
    if (shared->kind == TB_TOTAL_RESERVED) {
        add(&account->reserved_elsewhere, amount);
        return;
    }
    tb_account_day_t *day = need_day(account, shared->total.day);
    add(shared->kind == TB_TOTAL_ABANDONED ? &day->abandoned : &day->spent, amount);
    const tb_ms_t recent_until = tb_host_now(host) + shared->recent_for;
    if (recent_until > day->recent_until)
        day->recent_until = recent_until;
}

bool tb_account_has_abandoned(const tb_account_t *account) {
    for (size_t i = 0; i < account->day_count; i++)
        if (account->days[i].abandoned.tokens > 0)
            return true;
    return false;
}

/* Spending with a later date shows that the clock has gone back, which must not free a budget. So
 * it counts as today's, unless it is old and dated far ahead, and would then count for years.
 * reserve() in store/postgres/schema/40-spending.sql has the same rule. */
tb_account_stats_t tb_account_stats(const tb_account_t *account, const tb_host_t *host) {
    const int64_t today = tb_host_utc(host) / TB_DAY;
    const int64_t month_start = tb_month_start(today, 0), month_end = tb_month_start(today, 1);
    const tb_ms_t now = tb_host_now(host);
    tb_account_stats_t stats = {.reserved = account->reserved};
    add(&stats.reserved, account->reserved_elsewhere);
    for (const tb_account_day_t *each = account->days; each < account->days + account->day_count;
         each++) {
        const bool is_todays =
            each->day >= today && (each->day <= today + 1 || now < each->recent_until);
        tb_amount_t spent = each->spent;
        add(&spent, each->abandoned);
        if (is_todays)
            add(&stats.today, spent);
        if (is_todays || (each->day >= month_start && each->day < month_end))
            add(&stats.this_month, spent);
    }
    return stats;
}

/* ---- Budgets ---- */

/* The month's comes first, since it is the later to start again. */
static void list_budgets(tb_account_stats_t stats, const tb_host_t *host,
                         const tb_client_conf_t *client, budget_t budgets[BUDGETS]) {
    const int64_t today = tb_host_utc(host) / TB_DAY;
    budgets[0] = (budget_t){"monthly_usd",           "this month",        client->monthly_usd,
                            stats.this_month.cost,   stats.reserved.cost, true,
                            tb_month_start(today, 1)};
    budgets[1] = (budget_t){"daily_usd",         "today", client->daily_usd, stats.today.cost,
                            stats.reserved.cost, true,    today + 1};
    budgets[2] = (budget_t){
        "daily_tokens", "today",  client->daily_tokens, stats.today.tokens, stats.reserved.tokens,
        false,          today + 1};
}

static shown_t show(const budget_t *budget, uint64_t amount) {
    shown_t shown;
    if (budget->is_money)
        snprintf(shown.text, sizeof shown.text, "$%s", tb_decimal_of_billionths(amount, 2).text);
    else
        snprintf(shown.text, sizeof shown.text, "%" PRIu64 " tokens", amount);
    return shown;
}

void tb_account_warn(const tb_account_t *account, const tb_host_t *host,
                     const tb_client_conf_t *client, const tb_account_stats_t *stats_before) {
    if (!client || !tb_client_has_budget(client))
        return;
    budget_t before[BUDGETS], after[BUDGETS];
    list_budgets(*stats_before, host, client, before);
    list_budgets(tb_account_stats(account, host), host, client, after);
    for (size_t i = 0; i < BUDGETS; i++) {
        const budget_t *budget = &after[i];
        const uint64_t mark = budget->limit.value - budget->limit.value / 5;
        if (budget->limit.is_set && before[i].spent < mark && budget->spent >= mark)
            tb_log(TB_WARN, "client \"%s\" has passed 80%% of its %s: it has spent %s of %s %s",
                   client->name, budget->setting, show(budget, budget->spent).text,
                   show(budget, budget->limit.value).text, budget->period);
    }
}

void tb_account_charge(tb_account_t *account, tb_host_t *host, const tb_client_conf_t *client,
                       int64_t day, tb_amount_t spent) {
    const bool has_budget = client && tb_client_has_budget(client);
    const tb_account_stats_t before =
        has_budget ? tb_account_stats(account, host) : (tb_account_stats_t){0};
    tb_account_day_t *charged = need_day(account, day);
    add(&charged->spent, spent);
    charged->recent_until = tb_host_now(host) + TB_DAY;
    tb_account_warn(account, host, client, &before);
}

static uint64_t need_of(const budget_t *budget, const tb_quote_t *quote, uint32_t limit) {
    const tb_spending_t worst = tb_quote_worst_case(quote, limit);
    return budget->is_money ? worst.cost : tb_spending_tokens(&worst);
}

static bool fits(const budget_t *budget, const tb_quote_t *quote, uint32_t limit) {
    const uint64_t used = tb_add_capped(budget->spent, budget->reserved);
    return !budget->limit.is_set ||
           tb_add_capped(used, need_of(budget, quote, limit)) <= budget->limit.value;
}

/* `least` must fit. */
static uint32_t highest_fit(const budget_t *budget, const tb_quote_t *quote, uint32_t least,
                            uint32_t most) {
    if (fits(budget, quote, most))
        return most;
    while (most - least > 1) {
        const uint32_t middle = least + (most - least) / 2;
        *(fits(budget, quote, middle) ? &least : &most) = middle;
    }
    return least;
}

static void describe(const budget_t *budget, const tb_host_t *host, const tb_client_conf_t *client,
                     uint64_t need, tb_budget_refusal_t *refusal) {
    tb_err_t reserved = {""};
    if (budget->reserved > 0)
        tb_err_set(&reserved, ", its open turns have reserved %s",
                   show(budget, budget->reserved).text);
    refusal->retry_after = budget->reset_day * TB_DAY - tb_host_utc(host);
    tb_err_set(
        &refusal->cause,
        "the budget of client \"%s\" cannot cover this request: its %s is %s, it has spent %s "
        "%s%s, and the request needs at least %s; wait until %sT00:00:00Z, or raise %s",
        client->name, budget->setting, show(budget, budget->limit.value).text,
        show(budget, budget->spent).text, budget->period, reserved.text, show(budget, need).text,
        tb_date_of_day(budget->reset_day).text, budget->setting);
}

bool tb_account_fit(const tb_account_t *account, const tb_host_t *host,
                    const tb_client_conf_t *client, const tb_quote_t *quote, uint32_t least,
                    bool counts_reserved, uint32_t *limit, tb_budget_refusal_t *refusal) {
    budget_t budgets[BUDGETS];
    list_budgets(tb_account_stats(account, host), host, client, budgets);
    *limit = quote->token_limit;
    for (budget_t *budget = budgets; budget < budgets + BUDGETS; budget++) {
        if (!counts_reserved)
            budget->reserved = 0;
        if (!fits(budget, quote, least)) {
            describe(budget, host, client, need_of(budget, quote, least), refusal);
            return false;
        }
        *limit = highest_fit(budget, quote, least, *limit);
    }
    return true;
}
