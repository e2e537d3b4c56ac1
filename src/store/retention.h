/* history.retention_days, in the log worker. Once an hour it goes through the logs, a few at a
 * time, and reads the time in the last line of each. Those that are idle are offered to the server,
 * which knows whether they are in use. It asks for the others to be erased, and then each is looked
 * at again. Neither a file's own time nor the index has any say. */
#pragma once

#include "core/clock.h"
#include "history/erasure.h"
#include "process/ipc.h"

typedef struct tb_retention tb_retention_t;

/* Borrows `dir`, and the place of the link to the server. Erases nothing until it has days. */
TB_NOT_NULL tb_retention_t *tb_retention_new(const char *dir, tb_ipc_t *const *server);
void tb_retention_free(tb_retention_t *retention);
void tb_retention_set_days(tb_retention_t *retention, uint32_t days); /* 0 turns it off. */
void tb_retention_restart(tb_retention_t *retention);                 /* For a new server. */

/* Keeps those of `targets` that are still idle, and returns their number. */
size_t tb_retention_confirm(tb_retention_t *retention, tb_erasure_target_t *targets, size_t count);
/* After an erasure that took so long: leaves most of the worker's time to the turns. */
void tb_retention_rest(tb_retention_t *retention, tb_ms_t took);

/* ---- Also for postgres/retention.h ---- */

#define TB_RETENTION_LINE_START 64 /* So many bytes of a line are enough for its time. */

bool tb_retention_time_of_line(tb_str_t line, tb_timestamp_t *time); /* False if it has none. */
bool tb_retention_is_before(const tb_timestamp_t *time, tb_ms_t cutoff);
/* Warns of logs that have no time, unless their number is the one that was last reported. */
void tb_retention_report_undated(size_t count, size_t *reported);
