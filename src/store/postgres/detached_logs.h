/* A log may be too large to write or delete in one short statement, and yet it must enter or leave
 * the history all at once. So it spends some time detached: it has rows, but no name, and no reader
 * sees it. An import or a repair uploads a detached log and then gives it a name. An erasure takes
 * the name away and then deletes the rows. Whatever a killed command leaves behind is deleted by
 * the next such command, or by a replica within ten minutes (retention.h). */
#pragma once

#include "history/checkpoint.h"
#include "store/postgres/connection.h"

typedef struct tb_pg_upload tb_pg_upload_t;

typedef struct {
    int64_t id;
    /* Only of a log. One that is damaged gets those of the lines before the damage. */
    tb_chain_t chain;
    tb_log_tip_t tip;
    bool is_torn;
} tb_pg_uploaded_t;

/* For the log or other file with this path (history/files.h). `pg` is that of command.h. */
TB_NOT_NULL tb_pg_upload_t *tb_pg_upload_new(tb_pg_t *pg, const char *path);
void tb_pg_upload_free(tb_pg_upload_t *upload); /* Accepts NULL. */
/* Takes any bytes. It keeps no more of them in memory than a MiB and a line. */
bool tb_pg_upload_add(tb_pg_upload_t *upload, tb_str_t bytes, tb_err_t *err);
bool tb_pg_upload_finish(tb_pg_upload_t *upload, tb_pg_uploaded_t *uploaded, tb_err_t *err);

/* Deletes the detached logs of this command, of commands that have ended, and of erasures. */
bool tb_pg_detached_logs_delete(tb_pg_t *pg, tb_err_t *err);
/* A short step of that, for a log worker. Returns whether another step should follow. */
bool tb_pg_detached_logs_delete_some(tb_pg_t *pg);
