/* Reads the result of tb_pg_run. Rows and columns count from 0, and PQntuples gives the number of
 * rows. NULL reads as 0, false or empty; PQgetisnull tells the difference. */
#pragma once

#include "core/str.h"

#include <libpq-fe.h>
#include <stdint.h>

/* Of a bigint, an integer or a smallint. The sum of bigints is none, so write sum(x)::bigint. */
int64_t tb_pg_int(const PGresult *result, int row, int column);
bool tb_pg_bool(const PGresult *result, int row, int column);
/* Of a text or a bytea. A NUL follows it. Valid until PQclear. */
tb_str_t tb_pg_str(const PGresult *result, int row, int column);
