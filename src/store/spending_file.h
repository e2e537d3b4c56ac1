/* The log worker's side of spending: it answers the server's two requests (protocol.h) from
 * spending.jsonl. Changes are appended, and the file is compacted once they outweigh the sums. */
#pragma once

#include "process/ipc.h"
#include "store/spending_table.h"

typedef struct tb_spending_file tb_spending_file_t;

/* Touches no file yet. `server` points to the link on which replies go. */
tb_spending_file_t *tb_spending_file_new(const char *dir, tb_ipc_t *const *server);
void tb_spending_file_free(tb_spending_file_t *file);

/* For a server that has just started. Whatever is still reserved, an earlier one has left. */
void tb_spending_file_send_totals(tb_spending_file_t *file);
void tb_spending_file_put(tb_spending_file_t *file, const tb_spending_change_t *change);
/* Merges an archive's sums, as tb_spending_table_merge does, syncs them, and tells the server.
 * `count` is the number of sums that grew. */
bool tb_spending_file_import(tb_spending_file_t *file, uint64_t our_id,
                             const tb_spending_table_t *theirs, uint64_t their_id, size_t *count,
                             tb_err_t *err);
/* Writes what has been put. Unless a budget is involved, it replies and returns -1. Otherwise it
 * may return a descriptor that the caller must sync and close. The caller then calls
 * tb_spending_file_end_sync, which replies, before it writes again. */
int tb_spending_file_write(tb_spending_file_t *file);
void tb_spending_file_end_sync(tb_spending_file_t *file, bool has_succeeded);
void tb_spending_file_flush(tb_spending_file_t *file); /* All of that, on this thread. */
