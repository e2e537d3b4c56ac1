/* The inbox, spending, the models' budgets and the pauses are tables in a database, and files in an
 * archive. A file that is imported into empty tables is also kept as it came. For as long as the
 * tables still say the same, an export gives those bytes back. */
#pragma once

#include "store/postgres/connection.h"

#define TB_PG_STATE_FILE_MAX (256 * TB_MIB)

/* Each does the import's step of that name (store/importer.h), with its body and its answer. */
bool tb_pg_state_import_spending(tb_pg_t *pg, tb_str_t body, tb_buf_t *answer, tb_err_t *err);
bool tb_pg_state_import_budgets(tb_pg_t *pg, tb_str_t body, tb_err_t *err);
bool tb_pg_state_import_pauses(tb_pg_t *pg, tb_str_t body, tb_buf_t *answer, tb_err_t *err);
/* Sets `is_taken`, and imports nothing, if the inbox knows of any chat already. */
bool tb_pg_state_import_inbox(tb_pg_t *pg, tb_str_t file, bool *is_taken, tb_err_t *err);

/* Each appends the text of its file, or nothing if an archive has no such file. */
bool tb_pg_state_export_spending(tb_pg_t *pg, tb_buf_t *out, tb_err_t *err);
bool tb_pg_state_export_spending_origin(tb_pg_t *pg, tb_buf_t *out, tb_err_t *err);
bool tb_pg_state_export_budgets(tb_pg_t *pg, tb_buf_t *out, tb_err_t *err);
bool tb_pg_state_export_pauses(tb_pg_t *pg, tb_buf_t *out, tb_err_t *err);
bool tb_pg_state_export_inbox(tb_pg_t *pg, tb_buf_t *out, tb_err_t *err);
