/* The contents of spending.jsonl in memory: the sum for each day, client and model, and the
 * reservations that are open. This module reads and writes the file's lines, and does no I/O.
 * tightbeam-log(5) describes the format. */
#pragma once

#include "core/buf.h"
#include "history/files.h"
#include "store/spending.h"

#define TB_SPENDING_SUMS_MAX 100000
#define TB_MERGED_DAY 0 /* Stands for all the days whose sums have been merged. */

typedef struct tb_spending_table tb_spending_table_t;

tb_spending_table_t *tb_spending_table_new(void);
void tb_spending_table_free(tb_spending_table_t *table); /* Accepts NULL. */

/* Whether its names and its day can be stored. It may come from another process. */
bool tb_spending_change_valid(const tb_spending_change_t *change);
/* False, having done nothing, if the change has been applied before. */
bool tb_spending_table_apply(tb_spending_table_t *table, const tb_spending_change_t *change);
/* For when their server has gone. Returns how many there were. */
size_t tb_spending_table_charge_reservations(tb_spending_table_t *table);

/* Merges the earliest days into one sum for each client and model, until at most `most` sums of
 * single days are left. It spares the days that a budget may need. */
void tb_spending_table_merge_old_days(tb_spending_table_t *table, size_t most);

typedef struct {
    int64_t day;
    const char *client, *model;
    tb_spending_t spending;
    bool is_reservation;
    uint64_t origin; /* The history from which the sum was imported, or 0. */
} tb_spending_row_t;

/* The sums and the open reservations, sorted by day. The caller frees the array, whose names last
 * until the table changes. */
tb_spending_row_t *tb_spending_table_rows(const tb_spending_table_t *table, size_t *count);

/* Takes in the sums of the history `their_id`, from an archive; ours is `our_id`. Each sum keeps
 * the id of the history that spent it, and of two sums with the same id, day, client and model the
 * larger counts. So a repeat adds nothing, also by way of a third history. An id of 0 is unknown,
 * and counts as ours. Calls `added` with each increase. */
void tb_spending_table_merge(tb_spending_table_t *table, uint64_t our_id,
                             const tb_spending_table_t *theirs, uint64_t their_id,
                             void (*added)(void *ctx, const tb_spending_row_t *row), void *ctx);

/* For a table that is filled from the database. Copies the names. */
void tb_spending_table_add(tb_spending_table_t *table, const tb_spending_row_t *row);
bool tb_spending_table_is_empty(const tb_spending_table_t *table);

/* Applies a file's lines. A line that a crash has torn is left out, since it was never
 * acknowledged. Any other damage is an error, since a budget would forget what that line says. */
bool tb_spending_table_load(tb_spending_table_t *table, const char *path, tb_str_t lines,
                            tb_err_t *err);
/* Those that are not 0, as members of an object. */
void tb_spending_put_amounts(tb_buf_t *out, tb_spending_t spending);
void tb_spending_change_put(tb_buf_t *out, const tb_spending_change_t *change); /* One line. */
/* The shortest file that loads as this table. */
void tb_spending_table_put(tb_buf_t *out, const tb_spending_table_t *table);
