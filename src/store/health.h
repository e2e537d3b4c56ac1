/* Finds out, in the log worker, whether a turn could be stored now. It looks at what all
 * conversations need, and at no single log. */
#pragma once

#include "store/quota.h"

/* Writes to a scratch file in each of the history's directories. Some calls also begin a sync of
 * one, whose outcome counts from the next call on. */
bool tb_store_health_check(const char *dir, tb_quota_t *quota, tb_err_t *err);
