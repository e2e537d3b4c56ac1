/* A command's way to whoever writes the history: the running instance's log worker, or else the
 * command itself, which can always write to a database. Each call waits for its answer. */
#pragma once

#include "store/importer.h"

typedef struct tb_writer_link tb_writer_link_t;

typedef enum { TB_WRITER_INSTANCE, TB_WRITER_FILES, TB_WRITER_DATABASE } tb_writer_kind_t;

/* These three return NULL after a failure. */
tb_writer_link_t *tb_writer_link_to_instance(const char *conf_path, tb_err_t *err);
/* Takes the history's lock. */
tb_writer_link_t *tb_writer_link_to_files(const tb_conf_t *conf, tb_err_t *err);
tb_writer_link_t *tb_writer_link_to_database(const char *conf_path, tb_err_t *err);
void tb_writer_link_close(tb_writer_link_t *link); /* Accepts NULL. */

tb_writer_kind_t tb_writer_link_kind(const tb_writer_link_t *link);
bool tb_writer_link_step(tb_writer_link_t *link, tb_import_step_t step, tb_str_t body,
                         tb_err_t *err);
tb_str_t tb_writer_link_answer(const tb_writer_link_t *link); /* Valid until the next call. */
