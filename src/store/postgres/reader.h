/* store/reader.h for a history in PostgreSQL. A place is named as in an archive, under "postgres":
 * postgres/conversations/NAME.ndjson. If the database fails or is away, errno is EIO. */
#pragma once

#include "store/postgres/connection.h"
#include "store/reader.h"

/* Connects at the first read. `pid_file` is that of the replica on this machine, and may be "". */
TB_NOT_NULL tb_reader_t *tb_pg_reader_open(const char *postgres_file, tb_pg_role_t role,
                                           const char *pid_file);
/* The reader's own connection, or NULL if it reads files. */
tb_pg_t *tb_pg_reader_connection(const tb_reader_t *reader);
/* How many of its reads have failed. 0 for NULL, and for files. `latest` may be NULL. */
uint64_t tb_pg_reader_failures(const tb_reader_t *reader, tb_err_t *latest);
