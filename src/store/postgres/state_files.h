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
/* Sets `is_taken`, and imports nothing, if the inbox knows of any chat and is not this file. */
bool tb_pg_state_import_inbox(tb_pg_t *pg, tb_str_t file, bool *is_taken, tb_err_t *err);

typedef bool tb_pg_state_file_taker_t(void *ctx, const char *name, tb_str_t bytes, tb_err_t *err);
/* Calls `take` for each file that is not empty. */
bool tb_pg_state_export(tb_pg_t *pg, tb_pg_state_file_taker_t *take, void *ctx, tb_err_t *err);
