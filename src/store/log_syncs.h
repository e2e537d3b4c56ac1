/* What a log waits for before its request can be answered: the sync of its own file, and syncs that
 * it shares with other logs. Those are of directories, and of the files of budgets and spending.
 * All run side by side in the pool (sync_pool.h).
 *
 * A shared file has one sync under way at most. A log that needs it meanwhile waits for the next,
 * which then serves all such logs. */
#pragma once

#include "store/budget_file.h"
#include "store/spending_file.h"
#include "store/sync_pool.h"

#define TB_LOG_SYNC_SHARED_MAX 3

typedef struct tb_log_sync tb_log_sync_t;
typedef struct tb_shared_sync tb_shared_sync_t;

/* Starts as {0}, and can be used again after `done`. */
struct tb_log_sync {
    /* `error` is 0, or the errno of a sync that failed. Must not call a function of this file. */
    void (*done)(tb_log_sync_t *sync, int error);
    tb_link_t link;
    tb_sync_t own;
    bool awaits_own;
    int error;
    struct {
        tb_shared_sync_t *sync;
        uint64_t number; /* The first of its syncs that is late enough. */
    } shared[TB_LOG_SYNC_SHARED_MAX];
    size_t shared_count;
};

/* Borrows both files. `run_soon` must see to it that tb_log_syncs_run is called. */
void tb_log_syncs_start(tb_budget_file_t *budgets, tb_spending_file_t *spending,
                        void (*run_soon)(void));
/* Something has been put into one of those two files. */
void tb_log_syncs_note_totals(void);

/* These three say what to wait for. */
void tb_log_sync_need_file(tb_log_sync_t *sync, int fd);
void tb_log_sync_need_entry(tb_log_sync_t *sync, const char *path); /* In its directory. */
void tb_log_sync_need_totals(tb_log_sync_t *sync);                  /* All that were put so far. */
/* Call this after them. `done` is not called before the next tb_log_syncs_run. */
void tb_log_sync_begin(tb_log_sync_t *sync, void (*done)(tb_log_sync_t *sync, int error));
bool tb_log_sync_is_under_way(const tb_log_sync_t *sync);

void tb_log_syncs_run(void);
size_t tb_log_syncs_count(void); /* Of the logs that wait. */
