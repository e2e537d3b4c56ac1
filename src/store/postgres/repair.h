/* "tightbeam repair" for a log in a database. The repaired log is uploaded beside the damaged one
 * (detached_logs.h). One statement then exchanges the two, and records that in a checkpoint. */
#pragma once

#include "store/check.h"
#include "store/postgres/command.h"

/* It changes whenever a replica appends to the log, or a command erases or replaces it. */
typedef struct {
    char text[64];
} tb_pg_log_version_t;

/* Call this before the log is read. */
bool tb_pg_log_version(tb_pg_t *pg, const char *log, tb_pg_log_version_t *version, tb_err_t *err);

/* As tb_repair. If `check` is NULL, the log's lines stay as they are, and only the checkpoint is
 * new. It changes nothing if the log no longer has that version. */
bool tb_pg_repair(const tb_pg_command_t *command, const char *log,
                  const tb_pg_log_version_t *version, tb_log_view_t *view,
                  const tb_log_check_t *check, size_t *set_aside, tb_err_t *err);
