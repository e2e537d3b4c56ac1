/* The ledger holds each client to its budgets, and has all that clients spend stored.
 *
 * An attempt of a client with a budget first reserves its worst case (quote.h), and goes out only
 * once that reservation is synced. When it ends, what it cost (cost.h) takes the reservation's
 * place. What is spent and what is reserved never add up to more than a budget, so attempts that
 * run at the same time cannot pass it together. The store charges a reservation that a crash left
 * open.
 *
 *     WAITING ──► SYNCING ──► HELD
 *        └───────────┴──────► REFUSED
 *
 * A worst case that does not fit gets a lower token limit. If other reservations leave too little
 * for a useful answer, it waits for them to settle, behind those of its client that came earlier.
 *
 * Where replicas share the store, the ledger knows of the others only what the store last told it,
 * up to a second ago. So the store checks each reservation again, and may refuse it. It then sends
 * the true totals, and the reservation goes back to WAITING. The ledger does not lower a limit or
 * wait because of what others had reserved earlier: it asks for the whole, and so learns the truth.
 */
#pragma once

#include "policy/account.h"

#define TB_BUDGET_WAIT (300 * TB_SECOND) /* The longest wait for other reservations. */
#define TB_RESERVATION_SYNC_WAIT (60 * TB_SECOND)
/* Beyond any thinking budget, an answer gets at least the first of these numbers of tokens. It
 * waits for the second, if settling may free that many. */
#define TB_LEAST_ANSWER_TOKENS 64
#define TB_USEFUL_ANSWER_TOKENS 4096
#define TB_RESERVATION_TRIES_MAX 1000 /* How often a shared store may refuse one reservation. */

typedef struct tb_ledger tb_ledger_t;
typedef struct tb_reservation tb_reservation_t;

/* `store_change` is given each change, without its writer. It must not call back. */
tb_ledger_t *tb_ledger_new(tb_host_t *host,
                           void (*store_change)(const tb_spending_change_t *change));
void tb_ledger_free(tb_ledger_t *ledger); /* No reservation may be left. */
void tb_ledger_tick(tb_ledger_t *ledger);

/* ---- What the store tells (store/spending_client.h). Reservations wait for the first. ---- */

void tb_ledger_restore(tb_ledger_t *ledger, const tb_day_total_t *totals, size_t count);
void tb_ledger_stored(tb_ledger_t *ledger, uint64_t number);
void tb_ledger_store_failed(tb_ledger_t *ledger, const char *cause);
void tb_ledger_share(tb_ledger_t *ledger, const tb_shared_scope_t *scope,
                     const tb_shared_total_t *totals, size_t count);
void tb_ledger_store_refused(tb_ledger_t *ledger, uint64_t number);

/* ---- For attempts ---- */

typedef struct {
    char client[TB_CLIENT_NAME_SIZE], model[TB_NAME_SIZE];
} tb_payer_t;

/* For an attempt that has no reservation. */
void tb_ledger_charge(tb_ledger_t *ledger, const tb_payer_t *payer, const tb_spending_t *spent);

typedef enum {
    TB_RESERVATION_WAITING,
    TB_RESERVATION_SYNCING,
    TB_RESERVATION_HELD,
    TB_RESERVATION_REFUSED
} tb_reservation_state_t;

/* Borrows `payer`. The result may be REFUSED already. If it becomes HELD or REFUSED later,
 * `decided` is called from the ledger's tick, and may settle it. */
tb_reservation_t *tb_reservation_new(tb_ledger_t *ledger, const tb_payer_t *payer,
                                     const tb_quote_t *quote, void (*decided)(void *ctx),
                                     void *ctx);
tb_reservation_state_t tb_reservation_state(const tb_reservation_t *reservation);
uint32_t tb_reservation_token_limit(const tb_reservation_t *reservation); /* Once it is HELD. */
/* Once it is REFUSED. The result borrows from it. */
tb_turn_error_t tb_reservation_error(const tb_reservation_t *reservation);
/* Charges `spent` in its place, and frees it. Unless it is HELD, `spent` must be nothing. */
void tb_reservation_settle(tb_reservation_t *reservation, const tb_spending_t *spent);

tb_account_stats_t tb_ledger_stats(const tb_ledger_t *ledger, const char *client);
