/* Syncs a log as the log worker has its pool do, but on this thread. */
#pragma once

#include "core/file.h"
#include "store/logfile.h"

#include <errno.h>
#include <unistd.h>

static inline bool sync_logfile(tb_logfile_t *log, tb_err_t *err) {
    bool needs_entry;
    const bool ok = fdatasync(tb_logfile_begin_sync(log, &needs_entry)) == 0 &&
                    (!needs_entry || tb_dir_sync_parent(tb_logfile_path(log)));
    return tb_logfile_end_sync(log, ok ? 0 : errno, err);
}
