/* The store keeps what must survive a restart in the history directory: the conversations' logs
 * (logfile.h), the inbox (inbox_db.h), what has been spent (budget_file.h, spending_file.h), and
 * which conversation has each answer (answers.h).
 *
 * One process, the log worker (worker.c), opens and writes these files, so that the server needs no
 * access to any file and never waits for a disk. The server sends it requests (protocol.h) through
 * this header, inbox_client.h, spending_client.h and lookup.h. The worker acknowledges a write only
 * after it is synced. If the worker restarts, the server sends its open requests again, and the
 * worker recognizes what it has stored already.
 *
 * A crash can leave the end of a log incomplete, or "torn". That part was never acknowledged, so
 * the worker moves it aside when it loads the log (torn.h). Any other damage stops
 * the conversation until the operator runs "tightbeam repair" (check.h, repair.h). */
#pragma once

#include "history/record.h"
#include "history/saved_point.h"
#include "store/budget_file.h"
#include "store/hold.h"
#include "store/logfile.h"

typedef struct tb_store_log tb_store_log_t;

/* No handler is called from inside a function of this file. `done` may close the log. */
typedef struct {
    /* Borrows each record of the log, in order. */
    void (*record)(void *ctx, const tb_record_t *record);
    /* Comes before the first record, which is then the one after the point. Borrows the point, and
     * a record for each of its named lines. If it returns false, all records follow. */
    bool (*point)(void *ctx, const tb_saved_point_t *point, const tb_records_t *named);
    /* Whether a load may take in so many more bytes of lines now. If not, they are dropped, and are
     * read again once it may. Optional. */
    bool (*has_room)(void *ctx, size_t bytes);
    /* The load or an append has ended. For any status but DONE, `cause` says why, and has been
     * written to the process log; the log can then only be closed. Appends end in order. A failure
     * is reported once, and stands for all appends that are still under way. */
    void (*done)(void *ctx, tb_log_status_t status, const char *cause);
    /* A total from the budget file. All totals come before any load ends. */
    void (*spent)(const tb_spent_t *spent);

    /* These two are needed only with a store that replicas share. Its statuses are no errors: they
     * are not written to the process log, and leave the log usable, unless it is REPLACED. */
    tb_hold_t (*hold)(void *ctx); /* For a request that is being made. */
    void (*hold_is_free)(const char *log_name);
} tb_store_handlers_t;

void tb_store_init(const char *dir, const tb_store_handlers_t *handlers);
void tb_store_link(int fd);
/* The total is stored before any later append. It is lost if the worker is down. */
void tb_store_spend(const tb_spent_t *spent);

/* Starts to load a log that is not open. */
tb_store_log_t *tb_store_open(const char *name, void *ctx);
/* The same, but from the log's saved point, if it has one that fits. */
tb_store_log_t *tb_store_open_at_point(const char *name, void *ctx);
/* Whether a loaded log is long, and has grown or been reset since its last point. */
bool tb_store_wants_point(const tb_store_log_t *log);
/* Borrows a point of all that has been loaded and appended. It is saved later, or perhaps never. */
void tb_store_save_point(tb_store_log_t *log, const tb_saved_point_t *point);
/* Borrows `records` for this call. DONE means that they are on disk. The log must be loaded.
 *
 * A relayed record is appended alone. Any number of such appends may be under way, and one sync
 * serves all that have reached the worker. After a failure the log may have the first few of those
 * that were under way, but never one without all before it. Any other append must be the only one
 * under way. */
void tb_store_append(tb_store_log_t *log, const tb_records_t *records);
/* Appends that are under way may still be stored, and `done` is not called for them. */
void tb_store_close(tb_store_log_t *log);

/* ---- Only with a store that replicas share, where a log has one request under way at most ---- */

/* Loads the lines that are new, or goes on with a load that has ended in HELD or AWAY. */
void tb_store_catch_up(tb_store_log_t *log);
/* After an append has ended in AWAY, the caller must call this or close the log. */
void tb_store_append_again(tb_store_log_t *log);
void tb_store_give_back(const char *conversation_name, uint64_t hold);
/* For each new session of the worker: see SERVING in protocol.h. */
void tb_store_say_serving(const tb_named_hold_t *holds, size_t count);
uint64_t tb_store_log_id(const tb_store_log_t *log);
