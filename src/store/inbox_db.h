/* The inbox's file, inbox.jsonl: a small database of JSON values by key, which keeps the order in
 * which the keys were added. Only the log worker opens it. tightbeam-log(5) describes the format.
 *
 * "Changes" are a JSON array of [KEY, VALUE] pairs, in which null removes a key. Each write appends
 * one line of changes, so they are stored all or none. Storing the latest changes again, in order,
 * does no harm. The file is rewritten when most of it is outdated.
 *
 * A value's member "content" may be large. If it is, only the value's place in the file is kept in
 * memory, and its summary: the other members, and the content's size in bytes as "content_size". */
#pragma once

#include "core/buf.h"
#include "core/err.h"
#include "history/files.h"

#define TB_INBOX_KEY_SIZE 64
#define TB_INBOX_CHANGES_MAX (512 * TB_MIB) /* In one write. */

typedef struct tb_inbox_db tb_inbox_db_t;

tb_inbox_db_t *tb_inbox_db_new(const char *dir); /* Touches no file yet. */
void tb_inbox_db_free(tb_inbox_db_t *db);
/* Appends one pair for each key to `changes`, with its summary for a value that has one. */
bool tb_inbox_db_read(tb_inbox_db_t *db, tb_buf_t *changes, tb_err_t *err);
/* Appends the key's whole value, which is null if there is no such key. */
bool tb_inbox_db_fetch(tb_inbox_db_t *db, tb_str_t key, tb_buf_t *value, tb_err_t *err);
/* True means that the changes are on disk. After a failure they may be on disk too, or may be
 * written with later changes. */
bool tb_inbox_db_write(tb_inbox_db_t *db, tb_str_t changes, tb_err_t *err);
/* Writes the file anew, if there is one, so that nothing is left of the entries that were removed.
 */
bool tb_inbox_db_compact(tb_inbox_db_t *db, tb_err_t *err);
