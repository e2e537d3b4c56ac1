/* After each start, the log worker goes through all logs once, to find lines that no checkpoint
 * has: those of an older version, those that were synced just before a crash, and those of another
 * program. It reads only logs whose size differs from their newest entry, and changes none. */
#pragma once

#include "store/checkpoints.h"

typedef struct tb_sweep tb_sweep_t;

/* Borrows `dir` and `checkpoints`. A log for which `is_loaded` is true is left to the log worker,
 * since it may have lines that are not synced yet. */
TB_NOT_NULL tb_sweep_t *tb_sweep_new(const char *dir, tb_checkpoints_t *checkpoints,
                                     bool (*is_loaded)(const char *log));
/* Looks at one directory entry, or reads about a MiB of a log. False once all are done. */
bool tb_sweep_step(tb_sweep_t *sweep);
/* Whether an error has hidden a log, which may then have lines that no checkpoint has. */
bool tb_sweep_has_missed(const tb_sweep_t *sweep);
void tb_sweep_free(tb_sweep_t *sweep); /* Accepts NULL. */
