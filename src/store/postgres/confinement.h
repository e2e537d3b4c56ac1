/* Confines the log worker or the query worker of a history in PostgreSQL. It can then use the
 * network as a client, and read only history.postgres_file, the files that the string names, and
 * those that name look-ups need. It can write no file. */
#pragma once

#include "store/postgres/connection_string.h"

/* Fails if the file holds no valid string. */
bool tb_pg_confine(const char *postgres_file, bool accepts_connections, tb_err_t *err);
/* If this process is confined, and cannot use `string` or read a file that was replaced, this stops
 * its loop, has the master start a successor, and returns true. `string` may be half read. */
bool tb_pg_make_way_if_outdated(const char *postgres_file, const tb_pg_string_t *string);
