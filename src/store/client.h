/* The server's end of the link to the log worker. Requests outlast that worker's restart. */
#pragma once

#include "history/record.h"
#include "store/budget_file.h"
#include "store/logfile.h"

typedef struct tb_store_log tb_store_log_t;

/* Never called from inside a function of this file. `done` may close the history. */
typedef struct {
    /* Borrows each record of the log, in order. */
    void (*record)(void *ctx, const tb_record_t *record);
    /* The load, or an append, has ended. Unless it is DONE there is a cause, which has gone to the
     * process log, and the history can only be closed. */
    void (*done)(void *ctx, tb_log_status_t status, const char *cause);
    /* A total from the ledger. They all come before any load ends. */
    void (*spent)(const tb_spent_t *spent);
} tb_store_handlers_t;

void tb_store_init(const char *dir, const tb_store_handlers_t *handlers);
void tb_store_link(int fd);
/* It is stored before any later append is. A worker that is down misses it. */
void tb_store_spend(const tb_spent_t *spent);

/* Starts to load a log that is not open. */
tb_store_log_t *tb_store_open(const char *name, void *ctx);
/* Borrows `records` for this call. DONE means that they are on disk. One request at a time. */
void tb_store_append(tb_store_log_t *history, const tb_records_t *records);
void tb_store_close(tb_store_log_t *history);
