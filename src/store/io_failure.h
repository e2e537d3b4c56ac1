#pragma once

#include "core/err.h"

/* Says that `action` on a file of the history has failed with errno, and what to do about it.
 * Returns false. */
bool tb_fail_io(const char *action, const char *path, tb_err_t *err);
