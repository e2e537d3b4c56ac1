/* What clients have spent, as it passes between the engine and the store. The store is sent
 * changes, and adds them up: it never gets a total that could overwrite another. */
#pragma once

#include "conf/catalog.h"

/* Sums over attempts. */
typedef struct {
    uint64_t attempts;
    uint64_t unpriced_attempts; /* Their model had no price, so `cost` leaves them out. */
    /* As the providers counted them. The last two are parts of `input_tokens`. */
    uint64_t input_tokens, output_tokens, cached_input_tokens, cache_write_input_tokens;
    uint64_t estimated_tokens;       /* Those that no provider counted. */
    tb_money_t cost, estimated_cost; /* The second is part of the first. */
} tb_spending_t;

/* Sums stop at the largest number, since a wrap would give a budget back. */
uint64_t tb_add_capped(uint64_t a, uint64_t b);
void tb_spending_add(tb_spending_t *sum, const tb_spending_t *more);
uint64_t tb_spending_tokens(const tb_spending_t *spending); /* Those that a budget counts. */

#define TB_NO_BUDGET UINT64_MAX

typedef struct {
    uint64_t daily_tokens;
    tb_money_t daily_cost, monthly_cost;
} tb_client_budgets_t;

/* Changes are applied in order, and one that is sent again is applied once. A reservation counts as
 * spent unless a later change of the same writer settles it. */
typedef struct {
    uint64_t writer; /* Random. A server draws it when it starts. */
    uint64_t number; /* Counts that writer's changes from 1. */
    uint64_t is_reservation;
    uint64_t settles; /* The number of the reservation that this change replaces, or 0. */
    int64_t day;      /* In UTC, since 1970. */
    char client[TB_CLIENT_NAME_SIZE];
    char model[TB_NAME_SIZE + 2];
    tb_spending_t spending;
    tb_client_budgets_t budgets; /* A store that replicas share checks a reservation by these. */
} tb_spending_change_t;

/* What a budget has to know of the past. Several for one client and day add up. */
typedef struct {
    char client[TB_CLIENT_NAME_SIZE];
    int64_t day;
    uint64_t tokens;
    tb_money_t cost;
} tb_day_total_t;

/* ---- What a store that replicas share tells each of them ---- */

typedef enum {
    TB_TOTAL_SPENT,     /* By all writers. */
    TB_TOTAL_RESERVED,  /* By the other writers that are connected. */
    TB_TOTAL_ABANDONED, /* Reserved by those that are not. It counts as spent unless they return. */
} tb_total_kind_t;

typedef struct {
    tb_day_total_t total;
    tb_total_kind_t kind;
    tb_ms_t recent_for; /* Until its last change is a day old. */
} tb_shared_total_t;

/* What a list of such totals replaces. */
typedef struct {
    char client[TB_CLIENT_NAME_SIZE]; /* Empty for all clients. */
    int64_t since;                    /* The first day of what was spent. The rest has all days. */
    uint64_t last_change;             /* The last of our own changes that the totals include. */
} tb_shared_scope_t;

#define TB_BUDGET_DAYS 96 /* How many of the latest days with any spending a budget knows. */
