#include "conf/memory_default.h"

#include "core/file.h"

#include <limits.h>
#include <stdio.h>
#include <stdlib.h>

#define UNLIMITED_DEFAULT_MIB 2048
#define LEAST_DEFAULT_MIB 16
#define LEAST_LINE_MIB 16 /* The log worker takes such a line under any limit. */
/* Version 1 of cgroups shows "no limit" as a number near 2^63. No machine has this much. */
#define NO_LIMIT (1ULL << 50)

/* The two versions of cgroups. A line of /proc/self/cgroup is ID:CONTROLLERS:PATH. */
static const struct {
    const char *controllers, *mount, *limit_file;
} hierarchies[] = {
    {"::", "/sys/fs/cgroup", "memory.max"},
    {":memory:", "/sys/fs/cgroup/memory", "memory.limit_in_bytes"},
};

static uint64_t read_limit(const char *path) {
    char text[32], *end;
    if (!tb_file_read_value(path, text, sizeof text, &(tb_err_t){0}))
        return NO_LIMIT;
    const uint64_t bytes = strtoull(text, &end, 10);
    return end == text || *end ? NO_LIMIT : bytes;
}

/* The limits of a cgroup's parents hold for it too. Going up also finds the limit in a container
 * that sees its own cgroup at the top, under a path that is the host's. */
static uint64_t lower_to_limits(uint64_t limit, const char *root, size_t hierarchy,
                                tb_str_t cgroup) {
    for (;;) {
        char path[PATH_MAX];
        snprintf(path, sizeof path, "%s%s%.*s/%s", root, hierarchies[hierarchy].mount,
                 TB_FMT(cgroup), hierarchies[hierarchy].limit_file);
        const uint64_t found = read_limit(path);
        limit = found < limit ? found : limit;
        const char *slash = memrchr(cgroup.ptr, '/', cgroup.len);
        if (!slash)
            return limit;
        cgroup.len = (size_t)(slash - cgroup.ptr);
    }
}

static uint64_t find_limit(const char *root, tb_str_t lines) {
    uint64_t limit = NO_LIMIT;
    for (tb_str_t line; tb_str_next_line(&lines, &line);) {
        while (line.len > 0 && line.ptr[0] != ':')
            line = tb_str_skip(line, 1);
        for (size_t i = 0; i < TB_COUNT(hierarchies); i++)
            if (tb_str_starts(line, hierarchies[i].controllers))
                limit = lower_to_limits(limit, root, i,
                                        tb_str_skip(line, strlen(hierarchies[i].controllers)));
    }
    return limit;
}

uint32_t tb_memory_default_mib(const char *root) {
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/proc/self/cgroup", root);
    tb_buf_t lines = {0};
    const uint64_t limit = tb_file_read(path, 64 * TB_KIB, &lines, &(tb_err_t){0})
                               ? find_limit(root, tb_buf_str(&lines))
                               : NO_LIMIT;
    tb_buf_free(&lines);
    if (limit == NO_LIMIT)
        return UNLIMITED_DEFAULT_MIB;
    const uint32_t half = (uint32_t)(limit / 2 / TB_MIB);
    return half > LEAST_DEFAULT_MIB ? half : LEAST_DEFAULT_MIB;
}

/* A setting below the default leaves the rest of the cgroup's memory for those copies. But the
 * log worker must be able to hold the line. */
uint32_t tb_memory_max_stored_mib(uint32_t max_memory_mib, uint32_t default_mib) {
    const uint32_t for_copies = (max_memory_mib > default_mib ? max_memory_mib : default_mib) / 8;
    const uint32_t part = (uint32_t)(tb_memory_part(max_memory_mib, TB_PART_LOG_WORKER) / TB_MIB);
    const uint32_t for_line = part > LEAST_LINE_MIB ? part : LEAST_LINE_MIB;
    return for_copies < for_line ? for_copies : for_line;
}

size_t tb_memory_part(uint32_t max_memory_mib, tb_memory_part_t part) {
    return max_memory_mib * TB_MIB / (part == TB_PART_LOG_WORKER ? 4 : 8);
}
