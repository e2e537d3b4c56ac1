#include "policy/ledger.h"

#include "core/list.h"
#include "core/map.h"

#include <stdlib.h>

typedef struct {
    char name[TB_CLIENT_NAME_SIZE];
    tb_account_t account;
    tb_list_t waiting; /* Reservations, the earliest first. */
    tb_link_t link;    /* In `blocked`. */
    tb_link_t in_all;
    uint64_t shared_at;        /* Our last change that a shared store's latest totals include. */
    tb_account_stats_t before; /* While such totals are taken in. */
} client_t;

/* A charge that a shared store's totals may not include yet. */
typedef struct {
    tb_link_t link;
    client_t *client;
    uint64_t number;
    int64_t day;
    tb_amount_t amount;
} unstored_t;

struct tb_ledger {
    tb_host_t *host;
    void (*store)(const tb_spending_change_t *change);
    tb_map_t clients;
    tb_list_t all_clients, unstored;
    tb_list_t blocked; /* The clients for which a reservation may be waiting. */
    tb_list_t syncing; /* In the order of their numbers. */
    tb_list_t decided; /* Those whose owners have not been told yet. */
    uint64_t last_number, last_arrival;
    bool is_restored;
};

struct tb_reservation {
    tb_link_t link; /* In one of the three lists, or none. */
    tb_ledger_t *ledger;
    client_t *client;
    const tb_payer_t *payer;
    tb_quote_t quote;
    void (*decided)(void *ctx);
    void *ctx;

    tb_reservation_state_t state;
    tb_ms_t deadline, wait_deadline; /* The first is that of its present state. */
    uint64_t arrival;                /* Its place among all reservations. */
    uint64_t arrived_at;             /* The number of the last change before it came. */
    uint32_t tries;
    /* Once it has been made. */
    uint64_t number;
    int64_t day;
    uint32_t token_limit;
    tb_amount_t amount;
    /* Once it has been refused. */
    int32_t code;
    tb_budget_refusal_t refusal;
};

static tb_reservation_t *first_of(const tb_list_t *list) {
    tb_link_t *link = tb_list_first(list);
    return link ? TB_OWNER(link, tb_reservation_t, link) : NULL;
}

static client_t *need_client(tb_ledger_t *ledger, const char *name) {
    client_t *client = tb_map_get(&ledger->clients, name);
    if (!client) {
        client = tb_alloc(sizeof *client);
        tb_str_copy(client->name, sizeof client->name, tb_str(name));
        tb_list_init(&client->waiting);
        tb_map_add(&ledger->clients, client);
        tb_list_append(&ledger->all_clients, &client->in_all);
    }
    return client;
}

static const tb_client_conf_t *conf_of(const tb_ledger_t *ledger, const client_t *client) {
    return tb_conf_client(tb_host_conf(ledger->host), tb_str(client->name));
}

/* A client that has been removed may spend nothing more. */
static const tb_client_conf_t *budgets_of(const tb_ledger_t *ledger, const client_t *client) {
    static const tb_client_conf_t removed = {.name = "(removed)", .daily_tokens.is_set = true};
    const tb_client_conf_t *conf = conf_of(ledger, client);
    return conf ? conf : &removed;
}

/* ---- Changes ---- */

static tb_amount_t amount_of(const tb_spending_t *spending) {
    return (tb_amount_t){tb_spending_tokens(spending), spending->cost};
}

static uint64_t store(tb_ledger_t *ledger, const tb_payer_t *payer, tb_spending_change_t change) {
    change.number = ++ledger->last_number;
    tb_str_copy(change.client, sizeof change.client, tb_str(payer->client));
    tb_str_copy(change.model, sizeof change.model, tb_str(payer->model));
    ledger->store(&change);
    return change.number;
}

static void charge(tb_ledger_t *ledger, const tb_payer_t *payer, tb_spending_change_t change) {
    client_t *client = need_client(ledger, payer->client);
    tb_account_charge(&client->account, ledger->host, conf_of(ledger, client), change.day,
                      amount_of(&change.spending));
    const uint64_t number = store(ledger, payer, change);
    if (!tb_conf_has_database(tb_host_conf(ledger->host)))
        return;
    unstored_t *unstored = tb_alloc(sizeof *unstored);
    *unstored = (unstored_t){.client = client, number, change.day, amount_of(&change.spending)};
    tb_list_append(&ledger->unstored, &unstored->link);
}

static void forget_stored(tb_ledger_t *ledger, uint64_t last_stored) {
    TB_LIST_EACH (link, &ledger->unstored) {
        unstored_t *each = TB_OWNER(link, unstored_t, link);
        if (each->number > last_stored)
            break;
        tb_list_remove(link);
        free(each);
    }
}

void tb_ledger_charge(tb_ledger_t *ledger, const tb_payer_t *payer, const tb_spending_t *spent) {
    if (spent->attempts > 0)
        charge(
            ledger, payer,
            (tb_spending_change_t){.day = tb_host_utc(ledger->host) / TB_DAY, .spending = *spent});
}

/* ---- Reservations ---- */

static void move(tb_reservation_t *reservation, tb_reservation_state_t state, tb_list_t *list) {
    reservation->state = state;
    tb_list_remove(&reservation->link);
    tb_list_append(list, &reservation->link);
}

static void decide(tb_reservation_t *reservation, tb_reservation_state_t state) {
    move(reservation, state, &reservation->ledger->decided);
    tb_host_wake_soon(reservation->ledger->host);
}

static void refuse_for_store(tb_reservation_t *reservation, const char *cause) {
    reservation->code = TB_LOG_FAILURE_CODE;
    reservation->refusal.retry_after = 0;
    tb_err_set(&reservation->refusal.cause,
               "spending cannot be stored, and a client with a budget needs that: %s; retry the "
               "turn once that is corrected",
               cause);
    decide(reservation, TB_RESERVATION_REFUSED);
}

static void make(tb_reservation_t *reservation, uint32_t token_limit) {
    tb_ledger_t *ledger = reservation->ledger;
    const tb_spending_t worst = tb_quote_worst_case(&reservation->quote, token_limit);
    reservation->token_limit = token_limit;
    reservation->day = tb_host_utc(ledger->host) / TB_DAY;
    reservation->amount = amount_of(&worst);
    reservation->client->account.reserved.tokens += reservation->amount.tokens;
    reservation->client->account.reserved.cost += reservation->amount.cost;
    reservation->number =
        store(ledger, reservation->payer,
              (tb_spending_change_t){
                  .is_reservation = true,
                  .day = reservation->day,
                  .spending = worst,
                  .budgets = tb_client_budgets(budgets_of(ledger, reservation->client))});
    reservation->tries++;
    reservation->deadline = tb_host_deadline_in(ledger->host, TB_RESERVATION_SYNC_WAIT);
    move(reservation, TB_RESERVATION_SYNCING, &ledger->syncing);
}

static uint32_t limit_with(const tb_quote_t *quote, uint32_t answer_tokens) {
    const uint32_t limit = quote->thinking_budget + answer_tokens;
    return limit < quote->token_limit ? limit : quote->token_limit;
}

static bool fit(tb_reservation_t *reservation, uint32_t answer_tokens, bool counts_reserved,
                uint32_t *limit) {
    const tb_ledger_t *ledger = reservation->ledger;
    return tb_account_fit(&reservation->client->account, ledger->host,
                          budgets_of(ledger, reservation->client), &reservation->quote,
                          limit_with(&reservation->quote, answer_tokens), counts_reserved, limit,
                          &reservation->refusal);
}

/* A turn that took all that is left would hold up the small requests that an agent makes beside it.
 */
static uint32_t leave_a_tenth(const tb_quote_t *quote, uint32_t limit) {
    const uint32_t less = limit - limit / 10;
    const bool may_leave =
        limit < quote->token_limit && less >= limit_with(quote, TB_USEFUL_ANSWER_TOKENS);
    return may_leave ? less : limit;
}

static void refuse_for_budget(tb_reservation_t *reservation) {
    reservation->code = 429;
    decide(reservation, TB_RESERVATION_REFUSED);
}

/* Whether other replicas may have settled, before this reservation came, what we still count. */
static bool may_be_freed(const tb_reservation_t *reservation) {
    const client_t *client = reservation->client;
    return client->shared_at <= reservation->arrived_at &&
           (client->account.reserved_elsewhere.tokens > 0 ||
            tb_account_has_abandoned(&client->account));
}

/* For the first that waits of its client. Returns false if it has to go on waiting. */
static bool try_first(tb_reservation_t *reservation) {
    const bool is_overdue = tb_host_now(reservation->ledger->host) >= reservation->deadline;
    const tb_account_t *account = &reservation->client->account;
    const bool may_wait =
        !is_overdue && (account->reserved.tokens > 0 || account->reserved_elsewhere.tokens > 0);
    uint32_t limit;
    if (!reservation->ledger->is_restored) {
        if (is_overdue)
            refuse_for_store(reservation, "the log worker has not read it in time");
        return is_overdue;
    }
    if (may_be_freed(reservation))
        make(reservation, reservation->quote.token_limit);
    else if (fit(reservation, TB_USEFUL_ANSWER_TOKENS, true, &limit))
        make(reservation, leave_a_tenth(&reservation->quote, limit));
    else if (may_wait && fit(reservation, TB_LEAST_ANSWER_TOKENS, false, &limit))
        return false;
    else if (fit(reservation, TB_LEAST_ANSWER_TOKENS, true, &limit))
        make(reservation, limit);
    else
        refuse_for_budget(reservation);
    return true;
}

static void serve_waiting(tb_ledger_t *ledger, client_t *client) {
    tb_reservation_t *first;
    while ((first = first_of(&client->waiting)) && try_first(first))
        continue;
    if (!first) {
        tb_list_remove(&client->link);
        return;
    }
    tb_host_wake_by(ledger->host, first->deadline);
    tb_host_deadline_in(ledger->host, TB_DAY - tb_host_utc(ledger->host) % TB_DAY);
}

static void block(tb_ledger_t *ledger, client_t *client) {
    if (!client->link.next)
        tb_list_append(&ledger->blocked, &client->link);
}

tb_reservation_t *tb_reservation_new(tb_ledger_t *ledger, const tb_payer_t *payer,
                                     const tb_quote_t *quote, void (*decided)(void *ctx),
                                     void *ctx) {
    client_t *client = need_client(ledger, payer->client);
    tb_reservation_t *reservation = tb_alloc(sizeof *reservation);
    const tb_ms_t wait = ledger->is_restored ? TB_BUDGET_WAIT : TB_RESERVATION_SYNC_WAIT;
    *reservation = (tb_reservation_t){.ledger = ledger,
                                      .client = client,
                                      .payer = payer,
                                      .quote = *quote,
                                      .decided = decided,
                                      .ctx = ctx,
                                      .deadline = tb_host_now(ledger->host) + wait,
                                      .wait_deadline = tb_host_now(ledger->host) + TB_BUDGET_WAIT,
                                      .arrival = ++ledger->last_arrival,
                                      .arrived_at = ledger->last_number};
    uint32_t limit;
    if (ledger->is_restored && !tb_account_has_abandoned(&client->account) &&
        !fit(reservation, TB_LEAST_ANSWER_TOKENS, false, &limit)) {
        refuse_for_budget(reservation);
        return reservation;
    }
    tb_list_append(&client->waiting, &reservation->link);
    block(ledger, client);
    serve_waiting(ledger, client);
    return reservation;
}

tb_reservation_state_t tb_reservation_state(const tb_reservation_t *reservation) {
    return reservation->state;
}

uint32_t tb_reservation_token_limit(const tb_reservation_t *reservation) {
    return reservation->token_limit;
}

tb_turn_error_t tb_reservation_error(const tb_reservation_t *reservation) {
    if (reservation->code == TB_LOG_FAILURE_CODE &&
        tb_conf_has_database(tb_host_conf(reservation->ledger->host)))
        return tb_database_error(reservation->refusal.cause.text);
    tb_turn_error_t error =
        tb_own_error(reservation->code, TB_ERROR_OTHER, reservation->refusal.cause.text);
    error.retry_after_ms = (uint32_t)reservation->refusal.retry_after;
    return error;
}

static void release(const tb_reservation_t *reservation) {
    reservation->client->account.reserved.tokens -= reservation->amount.tokens;
    reservation->client->account.reserved.cost -= reservation->amount.cost;
}

void tb_reservation_settle(tb_reservation_t *reservation, const tb_spending_t *spent) {
    tb_ledger_t *ledger = reservation->ledger;
    client_t *client = reservation->client;
    tb_list_remove(&reservation->link);
    if (reservation->number > 0) {
        release(reservation);
        charge(ledger, reservation->payer,
               (tb_spending_change_t){
                   .settles = reservation->number, .day = reservation->day, .spending = *spent});
    }
    if (first_of(&client->waiting))
        tb_host_wake_soon(ledger->host);
    free(reservation);
}

/* ---- Events ---- */

void tb_ledger_tick(tb_ledger_t *ledger) {
    TB_LIST_EACH (link, &ledger->blocked)
        serve_waiting(ledger, TB_OWNER(link, client_t, link));
    tb_reservation_t *first;
    while ((first = first_of(&ledger->syncing)) && tb_host_now(ledger->host) >= first->deadline)
        refuse_for_store(first, "the log worker did not answer in time");
    if (first)
        tb_host_wake_by(ledger->host, first->deadline);
    while ((first = first_of(&ledger->decided))) {
        tb_list_remove(&first->link);
        first->decided(first->ctx);
    }
}

void tb_ledger_restore(tb_ledger_t *ledger, const tb_day_total_t *totals, size_t count) {
    for (const tb_day_total_t *total = totals; total < totals + count; total++)
        tb_account_restore(&need_client(ledger, total->client)->account, total->day,
                           (tb_amount_t){total->tokens, total->cost});
    ledger->is_restored = true;
    if (tb_list_first(&ledger->blocked))
        tb_host_wake_soon(ledger->host);
}

static bool is_in_scope(const client_t *client, const tb_shared_scope_t *scope) {
    return !scope->client[0] || strcmp(scope->client, client->name) == 0;
}

void tb_ledger_share(tb_ledger_t *ledger, const tb_shared_scope_t *scope,
                     const tb_shared_total_t *totals, size_t count) {
    if (scope->client[0])
        need_client(ledger, scope->client);
    TB_LIST_EACH (link, &ledger->all_clients) {
        client_t *client = TB_OWNER(link, client_t, in_all);
        if (!is_in_scope(client, scope))
            continue;
        client->before = tb_account_stats(&client->account, ledger->host);
        tb_account_forget(&client->account, scope->since);
    }
    for (size_t i = 0; i < count; i++)
        tb_account_take(&need_client(ledger, totals[i].total.client)->account, ledger->host,
                        &totals[i]);
    forget_stored(ledger, scope->last_change);
    TB_LIST_EACH (link, &ledger->unstored) {
        const unstored_t *each = TB_OWNER(link, unstored_t, link);
        if (is_in_scope(each->client, scope) && each->day >= scope->since)
            tb_account_restore(&each->client->account, each->day, each->amount);
    }
    TB_LIST_EACH (link, &ledger->all_clients) {
        client_t *client = TB_OWNER(link, client_t, in_all);
        if (!is_in_scope(client, scope))
            continue;
        client->shared_at = scope->last_change;
        if (ledger->is_restored)
            tb_account_warn(&client->account, ledger->host, conf_of(ledger, client),
                            &client->before);
    }
    if (tb_list_first(&ledger->blocked))
        tb_host_wake_soon(ledger->host);
}

/* It goes before those of its client that came later. */
static void wait_again(tb_reservation_t *reservation) {
    tb_list_t *waiting = &reservation->client->waiting;
    reservation->deadline = reservation->wait_deadline;
    move(reservation, TB_RESERVATION_WAITING, waiting);
    TB_LIST_EACH (link, waiting) {
        tb_reservation_t *other = TB_OWNER(link, tb_reservation_t, link);
        if (other == reservation)
            break;
        if (other->arrival > reservation->arrival)
            move(other, TB_RESERVATION_WAITING, waiting);
    }
    block(reservation->ledger, reservation->client);
    tb_host_wake_soon(reservation->ledger->host);
}

void tb_ledger_store_refused(tb_ledger_t *ledger, uint64_t number) {
    TB_LIST_EACH (link, &ledger->syncing) {
        tb_reservation_t *reservation = TB_OWNER(link, tb_reservation_t, link);
        if (reservation->number != number)
            continue;
        release(reservation);
        reservation->number = 0;
        if (reservation->tries < TB_RESERVATION_TRIES_MAX)
            wait_again(reservation);
        else
            refuse_for_store(reservation, "other replicas keep taking what is left of the budget");
        return;
    }
}

void tb_ledger_stored(tb_ledger_t *ledger, uint64_t number) {
    forget_stored(ledger, number);
    for (tb_reservation_t *first; (first = first_of(&ledger->syncing)) && first->number <= number;)
        decide(first, TB_RESERVATION_HELD);
}

void tb_ledger_store_failed(tb_ledger_t *ledger, const char *cause) {
    for (tb_reservation_t *first; (first = first_of(&ledger->syncing));)
        refuse_for_store(first, cause);
    if (ledger->is_restored)
        return;
    TB_LIST_EACH (link, &ledger->blocked)
        for (tb_reservation_t *first; (first = first_of(&TB_OWNER(link, client_t, link)->waiting));)
            refuse_for_store(first, cause);
}

/* ---- The ledger ---- */

tb_ledger_t *tb_ledger_new(tb_host_t *host,
                           void (*store_change)(const tb_spending_change_t *change)) {
    tb_ledger_t *ledger = tb_alloc(sizeof *ledger);
    *ledger = (tb_ledger_t){.host = host, .store = store_change};
    tb_list_init(&ledger->all_clients);
    tb_list_init(&ledger->unstored);
    tb_list_init(&ledger->blocked);
    tb_list_init(&ledger->syncing);
    tb_list_init(&ledger->decided);
    return ledger;
}

void tb_ledger_free(tb_ledger_t *ledger) {
    forget_stored(ledger, UINT64_MAX);
    for (client_t *client; (client = tb_map_any(&ledger->clients)); free(client))
        tb_map_remove(&ledger->clients, client);
    free(ledger);
}

tb_account_stats_t tb_ledger_stats(const tb_ledger_t *ledger, const char *client) {
    const client_t *found = tb_map_get(&ledger->clients, client);
    return found ? tb_account_stats(&found->account, ledger->host) : (tb_account_stats_t){0};
}
