/* The database's schema. It is in the connection's current schema, and has a version.
 *
 * Each step from one version to the next is one transaction under an advisory lock, so replicas may
 * start together. A newer schema is accepted if it says that it is compatible with our version,
 * which lets old replicas run on during an upgrade. */
#pragma once

#include "store/postgres/connection.h"

#define TB_PG_SCHEMA_VERSION 1

/* For a new connection. Creates or migrates the schema if `may_change` allows that. */
bool tb_pg_schema_prepare(tb_pg_t *pg, bool may_change, tb_err_t *err);
/* Takes the column `compatible_from` of the table tightbeam_schema. */
bool tb_pg_schema_check_compatible(int64_t compatible_from, tb_err_t *err);
