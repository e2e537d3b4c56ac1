/* The inbox in PostgreSQL: the same keys, values and order as in inbox.jsonl (store/inbox_db.h). */
#pragma once

#include "store/postgres/connection.h"

/* Appends one pair for each key to `changes`, with its summary for a value that has one. */
bool tb_pg_inbox_read(tb_pg_t *pg, tb_buf_t *changes, tb_err_t *err);
/* Appends the key's whole value, which is null if there is no such key. */
bool tb_pg_inbox_fetch(tb_pg_t *pg, tb_str_t key, tb_buf_t *value, tb_err_t *err);

/* Changes, as the first three parameters of the SQL functions that store them. */
typedef struct {
    tb_pg_array_t keys, values, summaries;
} tb_pg_inbox_batch_t;

tb_pg_inbox_batch_t tb_pg_inbox_batch_new(void);
/* Returns false, and adds nothing, if the changes are malformed. */
bool tb_pg_inbox_batch_add(tb_pg_inbox_batch_t *batch, tb_str_t changes, tb_err_t *err);
void tb_pg_inbox_batch_to_params(tb_pg_inbox_batch_t *batch, tb_pg_params_t *params);
void tb_pg_inbox_batch_free(tb_pg_inbox_batch_t *batch); /* Leaves it empty and usable. */

/* ---- For export, import and erasure. These need no lock: after a change, the replica that runs
 * the inbox reads it again, as after a restart. ---- */

bool tb_pg_inbox_knows_chats(tb_pg_t *pg, bool *knows_any, tb_err_t *err);
/* Appends the text of an inbox.jsonl that has the same entries. */
bool tb_pg_inbox_export(tb_pg_t *pg, tb_buf_t *file, tb_err_t *err);
/* Applies the text of an inbox.jsonl, in one statement. Lines that are torn or damaged are appended
 * to `set_aside`. */
bool tb_pg_inbox_import(tb_pg_t *pg, tb_str_t file, tb_buf_t *set_aside, tb_err_t *err);
/* For the chat messages and replies of the conversation with this id. */
bool tb_pg_inbox_find_waiting(tb_pg_t *pg, const char *conversation, bool *has_any, tb_err_t *err);
bool tb_pg_inbox_drop_waiting(tb_pg_t *pg, const char *conversation, tb_err_t *err);
