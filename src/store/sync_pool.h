/* Threads that do nothing but sync, so that the waits for a slow disk overlap, and the log worker
 * goes on meanwhile. A thread starts when it is first needed, and so inside the sandbox.
 *
 * Handing a sync to a thread and back has a cost too. So while syncs have been so fast that all
 * that wait would take only a moment, the calling thread makes them itself. */
#pragma once

#include "core/clock.h"
#include "core/err.h"
#include "core/list.h"

#define TB_SYNC_THREADS_MAX 32

typedef struct tb_sync tb_sync_t;

/* The caller sets the first three members, and keeps the struct and `fd` until `done`. */
struct tb_sync {
    int fd;
    bool is_directory;
    void (*done)(tb_sync_t *sync); /* Runs on the main thread, and must not call the pool. */
    int error;                     /* 0, or the errno of the sync. */

    tb_link_t in_queue, in_pending;
    tb_ms_t added;
    int64_t microseconds;
};

bool tb_sync_pool_start(tb_err_t *err); /* Before the sandbox is entered. */
void tb_sync_pool_stop(void);           /* Waits first. */

void tb_sync_pool_add(tb_sync_t *sync);
/* Begins all that have been added. Their `done` is called from here, or later from the loop. */
void tb_sync_pool_run(void);
/* As tb_sync_pool_run, but returns only once all have ended. */
void tb_sync_pool_wait(void);
/* For how long the oldest sync that has not ended has been waiting; 0 if there is none. */
tb_ms_t tb_sync_pool_longest_wait(void);
