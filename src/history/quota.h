/* Keeps the history directory within history.max_mib. */
#pragma once

#include "core/clock.h"
#include "core/err.h"
#include "core/str.h"

#include <stdint.h>

/* Starts with only `max_mib` set; 0 means no limit. */
typedef struct {
    uint32_t max_mib;
    uint64_t room;         /* At least this much is left. */
    tb_ms_t measure_after; /* A directory that was found full is not measured for each append. */
} tb_quota_t;

/* Counts `records`, which are about to be appended to a log in `dir`, unless they do not fit. */
bool tb_quota_take(tb_quota_t *quota, const char *dir, tb_str_t records, tb_err_t *err);
