/* Makes a damaged log whole again, also while a controller is running. */
#pragma once

#include "store/check.h"

#define TB_DAMAGED_SUFFIX ".damaged"

/* Opens the log, and keeps the log worker off it until the descriptor is closed. On failure returns
 * -1 and fills `err`. */
int tb_repair_open(const char *path, tb_err_t *err);
/* Appends the flawed lines to PATH.damaged, and replaces the log by the others: in their first
 * order, chained afresh, and followed by a `repaired` event. `path` must not be a link. */
bool tb_repair(const tb_log_check_t *audit, int fd, const char *path, size_t *set_aside,
               tb_err_t *err);
