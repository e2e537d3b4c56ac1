/* What the files behind postgres/reader.h share. */
#pragma once

#include "store/postgres/connection.h"
#include "store/reader_source.h"

/* Each use of the connection goes between these two, so that none follows the loss of a snapshot.
 * The first may return NULL. The second returns `ok`, and sets errno if that is false. */
tb_pg_t *tb_pg_reader_begin(const tb_reader_t *reader, tb_err_t *err);
bool tb_pg_reader_end(const tb_reader_t *reader, bool ok, const tb_err_t *err);
PGresult *tb_pg_reader_run(const tb_reader_t *reader, const tb_pg_statement_t *statement,
                           const tb_pg_params_t *params, tb_err_t *err);

/* reader_rows.c: for a part of the history that is kept as rows of bytes. */
tb_log_view_t *tb_pg_rows_open(const tb_reader_t *reader, const char *name, tb_err_t *err);

/* reader_text.c: for one whose text is made when it is opened. */
typedef struct {
    const char *name;
    bool (*put)(tb_pg_t *pg, tb_buf_t *out, tb_err_t *err); /* Nothing means that there is none. */
} tb_pg_text_part_t;

extern const tb_pg_text_part_t tb_pg_text_parts[]; /* Ends with a row that has no name. */

tb_log_view_t *tb_pg_text_open(const tb_reader_t *reader, const tb_pg_text_part_t *part,
                               tb_err_t *err);
