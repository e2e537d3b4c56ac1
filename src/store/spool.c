#include "store/spool.h"

#include "core/file.h"
#include "core/map.h"
#include "core/pool.h"

#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/statvfs.h>
#include <unistd.h>

struct tb_spool {
    tb_pool_t *pool;
    const char *dir;
    int fd;
    uint64_t size, max_size;
    tb_map_t by_path;
    tb_spooled_file_t *first, **end;
};

tb_spool_t *tb_spool_new(const char *dir, tb_err_t *err) {
    tb_pool_t *pool = tb_pool_new();
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/.tightbeam-XXXXXX", dir);
    tb_spool_t *spool = TB_NEW(pool, tb_spool_t, 1);
    *spool = (tb_spool_t){pool, tb_pool_copy(pool, tb_str(dir)).ptr, mkostemp(path, O_CLOEXEC),
                          .end = &spool->first};
    struct statvfs volume;
    if (spool->fd < 0 || unlink(path) != 0 || fstatvfs(spool->fd, &volume) != 0) {
        tb_err_set_errno(err, "cannot make a temporary file in %s", dir);
        tb_err_set(err,
                   "%s; run this as a user who can write there, or give \"verify\" another TMPDIR",
                   err->text);
        tb_spool_free(spool);
        return NULL;
    }
    /* A file system with no fixed size reports no blocks. */
    spool->max_size =
        volume.f_blocks > 0 ? (uint64_t)volume.f_bavail * volume.f_frsize / 2 : INT64_MAX;
    return spool;
}

void tb_spool_free(tb_spool_t *spool) {
    if (!spool)
        return;
    tb_close(spool->fd);
    tb_map_clear(&spool->by_path);
    tb_pool_free(spool->pool);
}

bool tb_spool_begin(tb_spool_t *spool, const char *path, off_t size, tb_ms_t changed,
                    tb_err_t *err) {
    if ((uint64_t)size > spool->max_size - spool->size)
        return tb_fail(err,
                       "with %s, the archive is over %llu MiB, which is half of the free room in "
                       "%s; make room on that volume",
                       path, (unsigned long long)(spool->max_size / TB_MIB), spool->dir);
    tb_spooled_file_t *file = TB_NEW(spool->pool, tb_spooled_file_t, 1);
    *file = (tb_spooled_file_t){.offset = (off_t)spool->size, .size = size, .changed = changed};
    tb_str_copy(file->path, sizeof file->path, tb_str(path));
    tb_map_add(&spool->by_path, file);
    *spool->end = file;
    spool->end = &file->next;
    spool->size += (uint64_t)size;
    return true;
}

bool tb_spool_write(tb_spool_t *spool, tb_str_t bytes, tb_err_t *err) {
    return tb_write_all(spool->fd, bytes) ||
           tb_fail_errno(err, "cannot write a temporary file in %s", spool->dir);
}

const tb_spooled_file_t *tb_spool_first(const tb_spool_t *spool) {
    return spool->first;
}

const tb_spooled_file_t *tb_spool_find(const tb_spool_t *spool, const char *path) {
    return tb_map_get(&spool->by_path, path);
}

int tb_spool_fd(const tb_spool_t *spool) {
    return spool->fd;
}
