/* The inbox's file: JSON values by key, in the order in which the keys were added. Only the log
 * worker opens it. tightbeam-log(5) describes the format.
 *
 * "Changes" are a JSON array of [KEY, VALUE] pairs, in which null removes a key. They are stored
 * all or none, and storing the latest ones again, in order, does no harm. */
#pragma once

#include "core/buf.h"
#include "core/err.h"

#define TB_INBOX_CHANGES_MAX (512 * TB_MIB) /* In one write. */

typedef struct tb_inbox_db tb_inbox_db_t;

tb_inbox_db_t *tb_inbox_db_new(const char *dir); /* Touches no file yet. */
void tb_inbox_db_free(tb_inbox_db_t *journal);
/* Appends the changes that would make all of it from nothing. */
bool tb_inbox_db_read(tb_inbox_db_t *journal, tb_buf_t *changes, tb_err_t *err);
/* True means that these are on disk. Those that failed may be too, or may follow. */
bool tb_inbox_db_write(tb_inbox_db_t *journal, tb_str_t changes, tb_err_t *err);
