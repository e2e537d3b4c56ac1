/* What one client has spent and reserved, and how much its budgets leave. The ledger (ledger.h)
 * keeps one for each client. */
#pragma once

#include "policy/budget.h"
#include "policy/quote.h"

typedef struct {
    uint64_t tokens;
    tb_money_t cost;
} tb_amount_t;

typedef struct {
    int64_t day;
    tb_amount_t spent;
    tb_amount_t abandoned; /* See TB_TOTAL_ABANDONED. */
    tb_ms_t recent_until;  /* On the monotonic clock: a day after its last charge. Or 0. */
} tb_account_day_t;

/* Starts as {0}. */
typedef struct {
    tb_account_day_t days[TB_BUDGET_DAYS];
    size_t day_count;
    tb_amount_t reserved, reserved_elsewhere; /* The second is that of other replicas. */
} tb_account_t;

bool tb_client_has_budget(const tb_client_conf_t *client);
bool tb_client_has_money_budget(const tb_client_conf_t *client);
tb_client_budgets_t tb_client_budgets(const tb_client_conf_t *client);

void tb_account_restore(tb_account_t *account, int64_t day, tb_amount_t spent);
/* Warns when that takes a budget of `client`, which may be NULL, to 80%. */
void tb_account_charge(tb_account_t *account, tb_host_t *host, const tb_client_conf_t *client,
                       int64_t day, tb_amount_t spent);

typedef struct {
    tb_amount_t today, this_month, reserved;
} tb_account_stats_t;

tb_account_stats_t tb_account_stats(const tb_account_t *account, const tb_host_t *host);

/* Warns of each budget of `client`, which may be NULL, that has reached 80% since then. */
void tb_account_warn(const tb_account_t *account, const tb_host_t *host,
                     const tb_client_conf_t *client, const tb_account_stats_t *stats_before);

/* Where replicas share the store, its totals replace ours: first forget, and then take each. */
void tb_account_forget(tb_account_t *account, int64_t since);
void tb_account_take(tb_account_t *account, const tb_host_t *host, const tb_shared_total_t *shared);
bool tb_account_has_abandoned(const tb_account_t *account);

/* The highest token limit, from `least` to the quote's own, whose worst case every budget can take.
 * False, having filled `refusal`, if there is none. Unless `counts_reserved`, this tells what
 * would fit if the open reservations came to nothing. */
bool tb_account_fit(const tb_account_t *account, const tb_host_t *host,
                    const tb_client_conf_t *client, const tb_quote_t *quote, uint32_t least,
                    bool counts_reserved, uint32_t *limit, tb_budget_refusal_t *refusal);
