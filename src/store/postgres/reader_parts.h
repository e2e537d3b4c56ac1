/* What reader.c and reader_view.c share. */
#pragma once

#include "store/postgres/connection.h"
#include "store/reader_source.h"

/* As tb_pg_run, in the reader's snapshot if it has one. */
PGresult *tb_pg_reader_run(const tb_reader_t *reader, const tb_pg_statement_t *statement,
                           const tb_pg_params_t *params, tb_err_t *err);

/* For a part of the history that is kept as rows of bytes. */
tb_log_view_t *tb_pg_view_open(const tb_reader_t *reader, const char *name, tb_err_t *err);
void tb_pg_view_close(tb_log_view_t *view);
tb_view_change_t tb_pg_view_refresh(tb_log_view_t *view);
bool tb_pg_view_read(tb_log_view_t *view, off_t offset, size_t len, tb_buf_t *out, tb_err_t *err);
bool tb_pg_view_activity(const tb_log_view_t *view, tb_log_activity_t *activity, tb_err_t *err);
