#include "store/quota.h"

#include "core/mem.h"
#include "history/files.h"

#include <sys/stat.h>

#define LINE_END_COST 192 /* More than the marks and the chain add to a line. */
#define FILES_AT_A_TIME 32

static void begin_measuring(tb_quota_t *quota) {
    tb_history_walk_clear(&quota->measuring.walk);
    quota->measuring.is_under_way = true;
    quota->measuring.used = 0;
}

/* Measures one file. False at the end. */
static bool measure_next(tb_quota_t *quota, const char *dir) {
    tb_history_walk_t *walk = &quota->measuring.walk;
    const char *name = NULL;
    const tb_walk_step_t step = tb_history_walk_step(walk, dir, &name);
    struct stat status;
    if (step == TB_WALK_ENTRY && !strstr(name, ".ndjson" TB_POINT_SUFFIX) &&
        fstatat(dirfd(walk->listing), name, &status, 0) == 0 && S_ISREG(status.st_mode))
        quota->measuring.used += (uint64_t)status.st_size + TB_QUOTA_FILE_COST;
    return step != TB_WALK_END;
}

static void measure(tb_quota_t *quota, const char *dir, size_t files) {
    const uint64_t max = (uint64_t)quota->max_mib * TB_MIB;
    for (; files > 0 && quota->measuring.is_under_way; files--) {
        quota->measuring.is_under_way = measure_next(quota, dir);
        if (!quota->measuring.is_under_way)
            quota->room = quota->measuring.used < max ? max - quota->measuring.used : 0;
    }
}

void tb_quota_set(tb_quota_t *quota, uint32_t max_mib) {
    if (max_mib == quota->max_mib)
        return;
    begin_measuring(quota);
    quota->max_mib = max_mib;
    quota->room = (uint64_t)max_mib * TB_MIB / 1000;
    quota->measure_after = 0;
}

bool tb_quota_has_room(tb_quota_t *quota, const char *dir, uint64_t cost, tb_err_t *err) {
    if (quota->max_mib == 0)
        return true;
    measure(quota, dir, FILES_AT_A_TIME);
    if (cost > quota->room && tb_clock_now() >= quota->measure_after) {
        const tb_ms_t began = tb_clock_now();
        begin_measuring(quota);
        measure(quota, dir, SIZE_MAX);
        /* At most a tenth of the time goes to looking for room that is not there. */
        if (cost > quota->room)
            quota->measure_after = began + 10 * (tb_clock_now() - began);
    }
    if (cost > quota->room)
        return tb_fail(err,
                       "%s would pass the limit of %u MiB; erase old conversations, or "
                       "raise history.max_mib",
                       dir, quota->max_mib);
    return true;
}

bool tb_quota_take_bytes(tb_quota_t *quota, const char *dir, uint64_t cost, tb_err_t *err) {
    if (!tb_quota_has_room(quota, dir, cost, err))
        return false;
    if (quota->max_mib > 0) {
        quota->room -= cost;
        quota->measuring.used += cost;
    }
    return true;
}

bool tb_quota_take(tb_quota_t *quota, const char *dir, tb_str_t records, tb_err_t *err) {
    if (quota->max_mib == 0)
        return true;
    uint64_t cost = records.len + TB_QUOTA_FILE_COST;
    for (tb_str_t line; tb_str_next_line(&records, &line);)
        cost += LINE_END_COST;
    return tb_quota_take_bytes(quota, dir, cost, err);
}
