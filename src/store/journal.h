/* The inbox's file: JSON values by key, in the order in which the keys were added. Only the log
 * worker opens it. tightbeam-log(5) describes the format.
 *
 * "Changes" are a JSON array of [KEY, VALUE] pairs, in which null removes a key. They are stored
 * all or none, and storing the latest ones again, in order, does no harm. */
#pragma once

#include "core/buf.h"
#include "core/err.h"

#define TB_JOURNAL_MAX (512 * TB_MIB)

typedef struct tb_journal tb_journal_t;

tb_journal_t *tb_journal_new(const char *dir); /* Touches no file yet. */
void tb_journal_free(tb_journal_t *journal);
/* Appends the changes that would make all of it from nothing. */
bool tb_journal_read(tb_journal_t *journal, tb_buf_t *changes, tb_err_t *err);
/* True means that these are on disk. Those that failed may be too, or may follow. */
bool tb_journal_write(tb_journal_t *journal, tb_str_t changes, tb_err_t *err);

/* Takes the next pair from `changes`, which tb_json_parse has accepted. `key` lacks its quotes. */
bool tb_changes_next(tb_str_t *changes, tb_str_t *key, tb_str_t *value);
