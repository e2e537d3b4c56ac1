/* Spending, models' tokens and pauses in the database, for those who read, export or import them.
 * In an archive they are spending.jsonl, budgets.jsonl and paused.json. Any connection will do. */
#pragma once

#include "history/files.h"
#include "store/postgres/connection.h"
#include "store/spending_table.h"

/* The reservations of replicas that are gone count as spent. The caller frees the table. NULL
 * after a failure. */
tb_spending_table_t *tb_pg_read_spending(tb_pg_t *pg, tb_err_t *err);
/* Appends the paused clients' names, each of TB_CLIENT_NAME_SIZE bytes. */
bool tb_pg_read_pauses(tb_pg_t *pg, tb_buf_t *names, tb_err_t *err);
/* Pauses those of such a list. Unless `added` is NULL, it gets a line for each that was not. */
bool tb_pg_add_pauses(tb_pg_t *pg, tb_str_t names, tb_buf_t *added, tb_err_t *err);

/* Each appends the text of its file, or nothing if a history in files would not have that file. */
bool tb_pg_export_spending(tb_pg_t *pg, tb_buf_t *out, tb_err_t *err);
bool tb_pg_export_budgets(tb_pg_t *pg, tb_buf_t *out, tb_err_t *err);
bool tb_pg_export_pauses(tb_pg_t *pg, tb_buf_t *out, tb_err_t *err);

/* Each does the import's step of that name (store/importer.h), with its body and its answer, by the
 * same rules as for files. Running replicas learn of the change by themselves. */
bool tb_pg_import_spending(tb_pg_t *pg, tb_str_t body, tb_buf_t *answer, tb_err_t *err);
bool tb_pg_import_budgets(tb_pg_t *pg, tb_str_t body, tb_err_t *err);
bool tb_pg_import_pauses(tb_pg_t *pg, tb_str_t body, tb_buf_t *answer, tb_err_t *err);
