/* The money side of one attempt. It makes the quote (quote.h) once the Job's profile is known,
 * reserves the worst case if the client has a budget (ledger.h), and charges the client at the end.
 */
#pragma once

#include "policy/cost.h"
#include "policy/ledger.h"

typedef struct tb_bill tb_bill_t;

tb_bill_t *tb_bill_new(tb_host_t *host, tb_ledger_t *ledger, tb_str_t client,
                       const char *model_name);
void tb_bill_free(tb_bill_t *bill); /* Releases what is still reserved. Accepts NULL. */
bool tb_bill_has_budget(const tb_bill_t *bill);

typedef enum {
    TB_BILL_APPROVED,
    TB_BILL_PENDING,  /* Its reservation is not held yet. */
    TB_BILL_UNPRICED, /* Refused, though another profile may have a price. */
    TB_BILL_REFUSED,
} tb_bill_status_t;

/* Says whether `request` may go to a Job with this profile. It may be asked any number of times,
 * and keeps its reservation while that covers the request. If it approves, it fills in the
 * request's `budget_limit` and `wants_usage`. `error` lasts until the bill is next used. */
tb_bill_status_t tb_bill_approve(tb_bill_t *bill, const tb_model_t *model,
                                 const tb_job_profile_t *profile, tb_assignment_t *request,
                                 const tb_traffic_t *traffic, tb_turn_error_t *error);
/* Takes the approval back, for an assignment that the Job is sure to return unsent. */
void tb_bill_withdraw(tb_bill_t *bill);
/* After PENDING: has `decided` called once, from the engine's tick, when it is worth asking again.
 * `refusal` is NULL unless the reservation was refused. */
void tb_bill_await(tb_bill_t *bill, void (*decided)(void *ctx, const tb_turn_error_t *refusal),
                   void *ctx);
/* Charges the client, and gives `ending` its receipt. */
void tb_bill_settle(tb_bill_t *bill, tb_record_t *ending, const tb_traffic_t *traffic);
