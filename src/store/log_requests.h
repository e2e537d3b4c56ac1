/* The log worker's side of the requests that read and append to logs (protocol.h).
 *
 * Appends that arrive together are written, and then share a sync (log_syncs.h). While a log's sync
 * is under way, its further requests are held back in their order, and other logs go on. */
#pragma once

#include "process/ipc.h"
#include "store/answers.h"
#include "store/budget_file.h"
#include "store/eraser.h"
#include "store/quota.h"
#include "store/spending_file.h"

/* The other parts of the log worker. All are borrowed until the stop. */
typedef struct {
    const char *dir;
    tb_ipc_t *const *server;
    tb_quota_t *quota;
    tb_eraser_t *eraser;
    /* These three are written before an append is acknowledged. */
    tb_budget_file_t *budgets;
    tb_spending_file_t *spending;
    tb_answers_t *answers;
} tb_log_requests_parts_t;

void tb_log_requests_start(const tb_log_requests_parts_t *parts);
void tb_log_requests_stop(void);

/* The route handler for READ, APPEND and CLOSE. */
void tb_log_requests_on_request(void *unused, const tb_ipc_msg_t *msg);
void tb_log_requests_on_save_point(void *unused, const tb_ipc_msg_t *msg);

/* Returns when all that has been written is synced and answered. */
void tb_log_requests_sync_all(void *unused);

bool tb_log_requests_is_loaded(const char *name);
void tb_log_requests_unload(const char *name); /* Its next request starts from what is on disk. */
/* Forgets the conversation's logs, which must be synced. */
void tb_log_requests_forget(const char *id);
void tb_log_requests_forget_all(void);
