#include "history/quota.h"

#include "core/mem.h"

#include <dirent.h>
#include <limits.h>
#include <stdio.h>
#include <sys/stat.h>

#define FILE_COST (4 * TB_KIB) /* So that the number of files is bounded too. */
#define SEAL_COST 128          /* More than the chain adds to a line. */

static uint64_t measure(const char *path) {
    DIR *dir = opendir(path);
    if (!dir)
        return 0;
    uint64_t size = 0;
    struct stat status;
    for (const struct dirent *entry; (entry = readdir(dir));)
        if (fstatat(dirfd(dir), entry->d_name, &status, 0) == 0 && S_ISREG(status.st_mode))
            size += (uint64_t)status.st_size + FILE_COST;
    closedir(dir);
    return size;
}

static uint64_t measure_room(const char *dir, uint64_t max) {
    char conversations[PATH_MAX];
    snprintf(conversations, sizeof conversations, "%s/conversations", dir);
    const uint64_t used = measure(dir) + measure(conversations);
    return used < max ? max - used : 0;
}

bool tb_quota_take(tb_quota_t *quota, const char *dir, tb_str_t records, tb_err_t *err) {
    if (quota->max_mib == 0)
        return true;
    uint64_t cost = records.len + FILE_COST;
    for (tb_str_t line; tb_str_next_line(&records, &line);)
        cost += SEAL_COST;
    if (cost > quota->room && tb_clock_now() >= quota->measure_after) {
        const tb_ms_t began = tb_clock_now();
        quota->room = measure_room(dir, (uint64_t)quota->max_mib * TB_MIB);
        /* At most a tenth of the time goes to looking for room that is not there. */
        if (cost > quota->room)
            quota->measure_after = began + 10 * (tb_clock_now() - began);
    }
    if (cost > quota->room)
        return tb_fail(err,
                       "%s would pass the limit of %u MiB; move old conversations out of it, or "
                       "raise history.max_mib",
                       dir, quota->max_mib);
    quota->room -= cost;
    return true;
}
