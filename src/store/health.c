#include "store/health.h"

#include "core/file.h"
#include "history/files.h"
#include "store/checkpointer.h"
#include "store/erasure_reserve.h"
#include "store/granted_dirs.h"
#include "store/io_failure.h"
#include "store/protocol.h"
#include "store/sync_pool.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <unistd.h>

#define SHORT_TURN_COST (2 * TB_QUOTA_FILE_COST) /* Its request, and its answer. */
#define CHECKS_PER_SYNC 5

static struct {
    tb_sync_t sync;
    bool is_syncing;
    int sync_error; /* Of the last one. */
    unsigned checks;
} state;

/* The file has no name, so that a backup never meets it. NFS has no such files. */
static int open_scratch_file(const char *dir) {
    const int fd = open(dir, O_WRONLY | O_TMPFILE | O_CLOEXEC, 0600);
    if (fd >= 0 || errno != EOPNOTSUPP)
        return fd;
    char path[PATH_MAX + sizeof "/" TB_PROBE_FILE];
    snprintf(path, sizeof path, "%s/" TB_PROBE_FILE, dir);
    const int named = open(path, O_WRONLY | O_CREAT | O_CLOEXEC | O_NONBLOCK, 0600);
    if (named >= 0)
        unlink(path);
    return named;
}

/* Returns the scratch file, or -1. One byte takes a whole block. */
static int write_scratch_file(const char *dir) {
    const int fd = open_scratch_file(dir);
    if (fd < 0 || tb_write_all(fd, TB_STR("\n")))
        return fd;
    tb_close(fd);
    return -1;
}

/* A directory that does not exist yet is made by the first turn that needs it. */
static bool check_subdirectory(const char *dir, const char *name, tb_err_t *err) {
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/%s", dir, name);
    const int fd = write_scratch_file(path);
    tb_close(fd);
    return fd >= 0 || errno == ENOENT || tb_fail_io("write in", path, err);
}

static void on_synced(tb_sync_t *sync) {
    state.sync_error = sync->error;
    state.is_syncing = false;
    tb_close(sync->fd);
}

static bool check_top_directory(const char *dir, tb_err_t *err) {
    const int fd = write_scratch_file(dir);
    if (fd < 0)
        return tb_fail_io("write in", dir, err);
    if (!state.is_syncing && (++state.checks % CHECKS_PER_SYNC == 0 || state.sync_error != 0)) {
        state.is_syncing = true;
        state.sync = (tb_sync_t){fd, .done = on_synced};
        tb_sync_pool_add(&state.sync);
        tb_sync_pool_run();
    } else {
        tb_close(fd);
    }
    errno = state.sync_error;
    return errno == 0 || tb_fail_io("sync a file in", dir, err);
}

bool tb_store_health_check(const char *dir, tb_quota_t *quota, tb_err_t *err) {
    if (tb_sync_pool_longest_wait() > TB_STORE_STALL_LIMIT)
        return tb_fail(err, "a sync has not ended within %g s; check the volume of %s",
                       TB_SECONDS(TB_STORE_STALL_LIMIT), dir);
    if (!tb_granted_dirs_check(err))
        return false;
    tb_erasure_reserve_fill(dir); /* First, since turns cannot use that room. */
    return check_top_directory(dir, err) && check_subdirectory(dir, TB_CONVERSATIONS_DIR, err) &&
           check_subdirectory(dir, TB_CLIENTS_DIR, err) &&
           tb_quota_has_room(quota, dir, SHORT_TURN_COST, err) &&
           tb_checkpoints_prepare(tb_checkpointer_checkpoints(), err);
}
