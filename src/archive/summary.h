/* What a history's checkpoints say about each log in the end. This checks nothing, which is the
 * work of "tightbeam verify", and passes over lines that do not decode. */
#pragma once

#include "core/map.h"
#include "history/checkpoint.h"
#include "store/reader.h"

typedef struct tb_log_summary tb_log_summary_t;

struct tb_log_summary {
    tb_log_summary_t *next;
    off_t bytes;
    bool has_started_afresh; /* It was erased, imported, repaired or reset. */
    bool is_erased;          /* Its newest entry says so. */
    bool was_erased;         /* Ever. */
    bool was_imported;       /* And has not been erased since. */
    char log[];
};

/* Starts as {0}. */
typedef struct {
    tb_pool_t *pool;
    tb_map_t by_log;
    tb_log_summary_t *first;
    tb_checkpoint_state_t state;
    off_t size; /* Of the whole lines that were read. */
} tb_summary_t;

/* Reads on from `summary->size` to the end of `checkpoints`. */
bool tb_summary_read(tb_summary_t *summary, tb_log_view_t *checkpoints, tb_err_t *err);
/* The same for a file of the history (history/files.h), which need not exist. */
bool tb_summary_read_file(tb_summary_t *summary, const tb_reader_t *reader, const char *name,
                          tb_err_t *err);
const tb_log_summary_t *tb_summary_find(const tb_summary_t *summary,
                                        const char *log); /* Or NULL. */
void tb_summary_free(tb_summary_t *summary);              /* Leaves it empty. */

/* The id of a history is made of the hash of its first checkpoint. 0 if it has none. */
uint64_t tb_history_id(const tb_reader_t *reader);
/* Above 0, and small enough for every JSON reader. */
uint64_t tb_history_id_of(const tb_hash_t *hash);
