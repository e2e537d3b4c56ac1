/* Keeps the history directory within history.max_mib. Measuring a large directory at the start
 * would delay the first turn. So each of the first appends measures a few files, and until the size
 * is known, appends may use a thousandth of the limit. */
#pragma once

#include "core/clock.h"
#include "core/err.h"
#include "store/history_walk.h"

#include <stdint.h>

#define TB_QUOTA_FILE_COST (4 * TB_KIB) /* So that the number of files is bounded too. */

/* Starts as {0}, which is no limit. */
typedef struct {
    uint32_t max_mib;
    uint64_t room;         /* Appends may take this much before it is measured again. */
    tb_ms_t measure_after; /* A directory that was found full is not measured for each append. */
    struct {
        bool is_under_way;
        tb_history_walk_t walk;
        uint64_t used; /* The files measured so far, plus the appends since it began. */
    } measuring;
} tb_quota_t;

/* Setting a limit of 0 also frees what the quota holds. */
void tb_quota_set(tb_quota_t *quota, uint32_t max_mib);
bool tb_quota_has_room(tb_quota_t *quota, const char *dir, uint64_t cost, tb_err_t *err);
/* Counts bytes that are about to be written in `dir`, unless they do not fit. */
bool tb_quota_take_bytes(tb_quota_t *quota, const char *dir, uint64_t cost, tb_err_t *err);
/* Counts `records`, which are about to be appended to a log in `dir`, unless they do not fit. */
bool tb_quota_take(tb_quota_t *quota, const char *dir, tb_str_t records, tb_err_t *err);
