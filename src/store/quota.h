/* Keeps the history directory within history.max_mib. So that a start does not wait for every file
 * to be looked at, the first appends each measure a few, and meanwhile may use a thousandth of the
 * limit on trust. */
#pragma once

#include "core/clock.h"
#include "core/err.h"
#include "core/str.h"

#include <dirent.h>
#include <stdint.h>

/* Starts as {0}, which is no limit. */
typedef struct {
    uint32_t max_mib;
    uint64_t room;         /* Appends may take this much before it is measured again. */
    tb_ms_t measure_after; /* A directory that was found full is not measured for each append. */
    struct {
        size_t places_left; /* 0 once it has ended. */
        DIR *listing;
        uint64_t used; /* What it has seen, and what has been appended since it began. */
    } measuring;
} tb_quota_t;

/* A limit of 0 also frees what it holds. */
void tb_quota_set(tb_quota_t *quota, uint32_t max_mib);
/* Counts `records`, which are about to be appended to a log in `dir`, unless they do not fit. */
bool tb_quota_take(tb_quota_t *quota, const char *dir, tb_str_t records, tb_err_t *err);
