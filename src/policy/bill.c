#include "policy/bill.h"

#include <stdlib.h>

struct tb_bill {
    tb_host_t *host;
    tb_ledger_t *ledger;
    tb_payer_t payer;
    tb_quote_t quote;
    tb_reservation_t *reservation; /* For that quote, or NULL. */
    void (*decided)(void *ctx, const tb_turn_error_t *refusal);
    void *ctx;
    tb_err_t refusal;

    /* Of the latest assignment. */
    bool is_approved, is_free;
    char provider[sizeof((tb_job_profile_t *)NULL)->provider];
    char provider_model[sizeof((tb_job_profile_t *)NULL)->model];
};

tb_bill_t *tb_bill_new(tb_host_t *host, tb_ledger_t *ledger, tb_str_t client,
                       const char *model_name) {
    tb_bill_t *bill = tb_alloc(sizeof *bill);
    bill->host = host;
    bill->ledger = ledger;
    tb_str_copy(bill->payer.client, sizeof bill->payer.client, client);
    tb_str_copy(bill->payer.model, sizeof bill->payer.model, tb_str(model_name));
    return bill;
}

static void settle_reservation(tb_bill_t *bill, const tb_spending_t *spent) {
    if (bill->reservation)
        tb_reservation_settle(bill->reservation, spent);
    bill->reservation = NULL;
}

void tb_bill_withdraw(tb_bill_t *bill) {
    bill->is_approved = false;
    settle_reservation(bill, &(tb_spending_t){0});
}

void tb_bill_free(tb_bill_t *bill) {
    if (bill)
        tb_bill_withdraw(bill);
    free(bill);
}

static const tb_client_conf_t *client_of(const tb_bill_t *bill) {
    return tb_conf_client(tb_host_conf(bill->host), tb_str(bill->payer.client));
}

/* The ledger gives a client that has been removed a budget of nothing. */
bool tb_bill_has_budget(const tb_bill_t *bill) {
    const tb_client_conf_t *client = client_of(bill);
    return client ? tb_client_has_budget(client) : tb_host_conf(bill->host)->has_clients;
}

/* ---- Before the attempt ---- */

static void on_decided(void *ctx) {
    tb_bill_t *bill = ctx;
    void (*decided)(void *, const tb_turn_error_t *) = bill->decided;
    const bool is_refused = tb_reservation_state(bill->reservation) == TB_RESERVATION_REFUSED;
    const tb_turn_error_t error = tb_reservation_error(bill->reservation);
    bill->decided = NULL;
    if (decided)
        decided(bill->ctx, is_refused ? &error : NULL);
}

void tb_bill_await(tb_bill_t *bill, void (*decided)(void *ctx, const tb_turn_error_t *refusal),
                   void *ctx) {
    bill->decided = decided;
    bill->ctx = ctx;
}

static bool covers(tb_quote_t reserved, const tb_quote_t *wanted) {
    if (reserved.prompt_tokens > wanted->prompt_tokens)
        reserved.prompt_tokens = wanted->prompt_tokens;
    if (reserved.most_prompt_tokens > wanted->most_prompt_tokens)
        reserved.most_prompt_tokens = wanted->most_prompt_tokens;
    return memcmp(&reserved, wanted, sizeof reserved) == 0;
}

static tb_bill_status_t reserve(tb_bill_t *bill, const tb_quote_t *quote, tb_turn_error_t *error) {
    if (!bill->reservation || !covers(bill->quote, quote)) {
        settle_reservation(bill, &(tb_spending_t){0});
        bill->quote = *quote;
        bill->reservation = tb_reservation_new(bill->ledger, &bill->payer, quote, on_decided, bill);
    }
    const tb_reservation_state_t state = tb_reservation_state(bill->reservation);
    if (state != TB_RESERVATION_REFUSED)
        return state == TB_RESERVATION_HELD ? TB_BILL_APPROVED : TB_BILL_PENDING;
    *error = tb_reservation_error(bill->reservation);
    return TB_BILL_REFUSED;
}

static tb_bill_status_t check_budget(tb_bill_t *bill, const tb_quote_t *quote,
                                     const tb_quote_gaps_t *gaps, tb_turn_error_t *error) {
    const tb_client_conf_t *client = client_of(bill);
    if (gaps->unreadable.text[0]) {
        tb_err_set(&bill->refusal,
                   "client \"%s\" has a budget, and this request's cost cannot be known: %s",
                   bill->payer.client, gaps->unreadable.text);
        *error = tb_own_error(400, TB_ERROR_OTHER, bill->refusal.text);
        return TB_BILL_REFUSED;
    }
    if (gaps->unpriced.text[0] && client && tb_client_has_money_budget(client)) {
        tb_err_set(&bill->refusal,
                   "client \"%s\" has a budget in money, and model \"%s\" has no price for %s; do "
                   "without that, or have the operator add it to the model's prices",
                   bill->payer.client, bill->payer.model, gaps->unpriced.text);
        *error = tb_own_error(403, TB_ERROR_CONFIG, bill->refusal.text);
        return TB_BILL_UNPRICED;
    }
    return reserve(bill, quote, error);
}

tb_bill_status_t tb_bill_approve(tb_bill_t *bill, const tb_model_t *model,
                                 const tb_job_profile_t *profile, tb_assignment_t *request,
                                 const tb_traffic_t *traffic, tb_turn_error_t *error) {
    /* An older Job may send another model than the one that we know of. */
    const bool is_model_known =
        profile->provider[0] && (request->relay || profile->abilities & TB_ABILITY_BUDGET);
    bill->is_approved = false;
    bill->is_free = request->relay && tb_endpoints[request->relay->endpoint].counts_tokens;
    const bool has_budget = !bill->is_free && tb_bill_has_budget(bill);
    const bool has_prices = !bill->is_free && is_model_known && model->prices.count > 0;

    tb_quote_t quote = {.prompt_tokens = tb_traffic_prompt_tokens(traffic), .answers = 1};
    if (has_budget || has_prices) {
        /* A conversation's ratio is the agent's to choose, so it may only raise the estimate. */
        const uint64_t usual = tb_estimate_tokens((tb_token_ratio_t){0}, traffic->request_size);
        const uint64_t tokens =
            has_budget && usual > quote.prompt_tokens ? usual : quote.prompt_tokens;
        tb_quote_gaps_t gaps;
        quote = tb_quote_make(model, profile, request, tokens, &gaps);
        const tb_bill_status_t status =
            has_budget ? check_budget(bill, &quote, &gaps, error) : TB_BILL_APPROVED;
        if (status != TB_BILL_APPROVED)
            return status;
    }
    if (has_budget) {
        /* An embedding has no output, but its Job must know that there is a budget. */
        request->budget_limit =
            quote.answers > 0 ? tb_reservation_token_limit(bill->reservation) : 1;
    } else {
        settle_reservation(bill, &(tb_spending_t){0});
        bill->quote = quote;
    }
    request->wants_usage = has_budget || has_prices;
    bill->is_approved = true;
    tb_str_copy(bill->provider, sizeof bill->provider,
                tb_str(is_model_known ? profile->provider : ""));
    tb_str_copy(bill->provider_model, sizeof bill->provider_model,
                is_model_known ? tb_quote_provider_model(model, profile, request) : TB_STR(""));
    return TB_BILL_APPROVED;
}

/* ---- After it ---- */

void tb_bill_settle(tb_bill_t *bill, tb_record_t *ending, const tb_traffic_t *traffic) {
    if (!bill->is_approved || (ending->type != TB_RECORD_MESSAGE && ending->ending.is_unsent)) {
        tb_bill_withdraw(bill);
        return;
    }
    const uint32_t limit = bill->reservation ? tb_reservation_token_limit(bill->reservation) : 0;
    const tb_spending_t charge = bill->is_free ? (tb_spending_t){0}
                                               : tb_charge_of(ending, traffic, &bill->quote,
                                                              bill->reservation ? &limit : NULL);
    if (bill->reservation)
        settle_reservation(bill, &charge);
    else
        tb_ledger_charge(bill->ledger, &bill->payer, &charge);
    tb_record_set_receipt(
        ending, &(tb_receipt_t){tb_str(bill->provider), tb_str(bill->provider_model),
                                bill->quote.has_price, charge.cost, charge.estimated_cost,
                                .lowered_limit = limit < bill->quote.token_limit ? limit : 0});
}
