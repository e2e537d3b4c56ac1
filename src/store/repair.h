/* Repairs a damaged log, also while a controller is running. */
#pragma once

#include "store/check.h"

#define TB_DAMAGED_SUFFIX ".damaged"

/* Opens and locks the log, so that the log worker cannot append until the descriptor is closed. On
 * failure returns -1 and fills `err`. */
int tb_repair_open(const char *path, tb_err_t *err);
/* Appends the damaged lines to PATH.damaged. Replaces the log with the intact lines, in the order
 * in which they were written and with a new hash chain, followed by a `repaired` event. `path` must
 * not be a symbolic link. */
bool tb_repair(const tb_log_check_t *check, int fd, const char *path, size_t *set_aside,
               tb_err_t *err);
