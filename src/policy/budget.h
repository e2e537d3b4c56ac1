/* Each model's `daily_tokens`. The budgets of clients are in ledger.h.
 *
 * An attempt (turn/attempt.h) asks tb_budget_allows before it goes to a Job, and calls
 * tb_budget_charge when it has ended, with the tokens that cost.h works out. So attempts that run
 * at the same time can pass a budget together; the next one is refused. Each model's total for the
 * UTC day is stored after every charge (store/budget_file.h), and restored when the server starts.
 * Where replicas share the store, it adds up what each has spent, and tells each of the others.
 */
#pragma once

#include "host/host.h"
#include "store/budget_file.h"

typedef struct tb_budgets tb_budgets_t;

/* `store` is given each new total. */
tb_budgets_t *tb_budgets_new(tb_host_t *host, void (*store)(const tb_spent_t *spent));
void tb_budgets_free(tb_budgets_t *budgets);
/* Takes a total that was stored earlier, if it is higher than the one in memory. */
void tb_budgets_restore(tb_budgets_t *budgets, const tb_spent_t *spent);
/* Stores every model's total again, for a log worker that has restarted and may have missed some.
 */
void tb_budgets_store_all(const tb_budgets_t *budgets);

typedef struct {
    tb_err_t cause; /* Names the budget, and when it starts again. */
    tb_ms_t retry_after;
} tb_budget_refusal_t;

/* False, having filled `refusal`, if the model has spent its daily tokens. */
bool tb_budget_allows(const tb_budgets_t *budgets, const tb_model_t *model,
                      tb_budget_refusal_t *refusal);
/* Takes a name, because the model may have been removed while the attempt ran. */
void tb_budget_charge(tb_budgets_t *budgets, const char *model_name, uint64_t tokens);
uint64_t tb_budget_spent_today(const tb_budgets_t *budgets, const char *model_name);
