/* The writing side of "tightbeam import" for a database. It takes the steps of store/importer.h,
 * and runs in the command. Each file is uploaded as a detached log (detached_logs.h). One statement
 * then names a batch of them and records them in a checkpoint, so a killed import leaves no log
 * half written, and no log that the checkpoints lack. */
#pragma once

#include "store/importer.h"
#include "store/postgres/command.h"

typedef struct tb_pg_importer tb_pg_importer_t;

TB_NOT_NULL tb_pg_importer_t *tb_pg_importer_new(const tb_pg_command_t *command); /* Borrows it. */
void tb_pg_importer_free(tb_pg_importer_t *importer); /* Drops what is not committed. */
/* As tb_importer_step. The first step fails if another import is under way. */
bool tb_pg_importer_step(tb_pg_importer_t *importer, tb_import_step_t step, tb_str_t body,
                         tb_buf_t *answer, tb_err_t *err);
