#include "runtime/file_write.h"

#include "core/crypto.h"
#include "core/file.h"
#include "core/pool.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <sys/stat.h>
#include <sys/xattr.h>
#include <unistd.h>

#define LINKS_MAX 40 /* As in Linux. */

typedef struct {
    tb_pool_t *pool;
    const char *path; /* Its last component is not a symbolic link. */
    char dir[PATH_MAX];
    tb_str_t content;
    int old_fd; /* -1 if the file does not exist yet. */
    struct stat old;
    tb_err_t *err;
} write_t;

typedef enum { REPLACED, FAILED, NOT_REPLACEABLE } replacement_t;

static bool fail_with_errno(const write_t *w) {
    return tb_fail(w->err, "%s", strerror(errno));
}

/* Some file systems report a lack of space only now. Those such as /proc cannot sync. */
static bool sync_file(int fd) {
    return fsync(fd) == 0 || errno == EINVAL;
}

/* ---- Replacing the file ---- */

static bool has_attributes(int fd) {
    return flistxattr(fd, NULL, 0) > 0;
}

/* The new file has attributes if it has inherited an access control list from its directory. */
static bool copy_owner_and_mode(const write_t *w, int fd) {
    return !has_attributes(fd) && fchown(fd, w->old.st_uid, w->old.st_gid) == 0 &&
           fchmod(fd, w->old.st_mode & ALLPERMS) == 0;
}

static replacement_t fill_and_rename(const write_t *w, int fd, const char *temporary) {
    if (w->old_fd >= 0 && !copy_owner_and_mode(w, fd))
        return NOT_REPLACEABLE;
    if (!tb_write_all(fd, w->content) || !sync_file(fd))
        return FAILED;
    return rename(temporary, w->path) == 0 ? REPLACED : NOT_REPLACEABLE;
}

/* After any outcome but REPLACED, errno has the cause. */
static replacement_t replace(const write_t *w) {
    const bool exists = w->old_fd >= 0;
    if (exists && (w->old.st_nlink != 1 || has_attributes(w->old_fd)))
        return NOT_REPLACEABLE;
    const tb_id_t id = tb_random_id();
    const char *temporary = tb_pool_printf(w->pool, "%s/.tightbeam-%s", w->dir, id.hex).ptr;
    const int fd = open(temporary, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, exists ? 0600 : 0666);
    if (fd < 0)
        return errno == ENOSPC || errno == EDQUOT ? FAILED : NOT_REPLACEABLE;
    const replacement_t outcome = fill_and_rename(w, fd, temporary);
    const int cause = errno;
    tb_close(fd);
    if (outcome != REPLACED)
        unlink(temporary);
    errno = cause;
    return outcome;
}

/* ---- Overwriting in place ---- */

static bool write_at(int fd, size_t offset, tb_str_t bytes) {
    return lseek(fd, (off_t)offset, SEEK_SET) >= 0 && tb_write_all(fd, bytes);
}

/* Reads the old bytes that the content will cover. */
static bool read_covered_bytes(const write_t *w, size_t len, tb_str_t *covered) {
    const int fd = open(w->path, O_RDONLY | O_CLOEXEC | O_NONBLOCK | O_NOCTTY);
    char *bytes = tb_pool_alloc_raw(w->pool, len + 1);
    const ssize_t got = fd < 0 ? -1 : read(fd, bytes, len);
    tb_close(fd);
    *covered = (tb_str_t){bytes, got < 0 ? 0 : (size_t)got};
    return got >= 0;
}

/* Call this just after the failure. `damaged` are the old bytes that may have been overwritten. */
static bool fail_and_restore(const write_t *w, tb_str_t damaged) {
    fail_with_errno(w);
    if (ftruncate(w->old_fd, w->old.st_size) != 0 || !write_at(w->old_fd, 0, damaged))
        tb_err_set(w->err, "%s, and the old content could not be put back", w->err->text);
    return false;
}

/* The part past the old end goes first, because that is the part that needs new space. */
static bool overwrite(const write_t *w) {
    const int fd = w->old_fd;
    const size_t old_size = (size_t)w->old.st_size;
    const tb_str_t head = {w->content.ptr, old_size < w->content.len ? old_size : w->content.len};
    tb_str_t covered = {0};
    if (head.len > 0 && !read_covered_bytes(w, head.len, &covered))
        return fail_with_errno(w);
    if (!write_at(fd, head.len, tb_str_skip(w->content, head.len)) || !sync_file(fd))
        return fail_and_restore(w, TB_STR(""));
    if (write_at(fd, 0, head) && sync_file(fd) && ftruncate(fd, (off_t)w->content.len) == 0)
        return true;
    const size_t reached = (size_t)lseek(fd, 0, SEEK_CUR);
    return fail_and_restore(w,
                            (tb_str_t){covered.ptr, reached < covered.len ? reached : covered.len});
}

/* ---- Finding the file ---- */

/* Unlike realpath, this also follows a link whose target does not exist yet. */
static bool follow_links(write_t *w) {
    for (int count = 0; count <= LINKS_MAX; count++) {
        tb_path_parent(w->dir, w->path);
        char target[PATH_MAX];
        const int len = (int)readlink(w->path, target, sizeof target);
        if (len <= 0)
            return true;
        w->path = target[0] == '/' ? tb_pool_printf(w->pool, "%.*s", len, target).ptr
                                   : tb_pool_printf(w->pool, "%s/%.*s", w->dir, len, target).ptr;
    }
    errno = ELOOP;
    return false;
}

static bool names_directory(const char *path) {
    const char *slash = strrchr(path, '/');
    return slash && tb_str_is_one_of(tb_str(slash), (const char *const[]){"/", "/.", "/..", NULL});
}

/* Opening the old file also checks that we may write to it, which a rename would not. */
static bool open_old(write_t *w) {
    w->old_fd = open(w->path, O_WRONLY | O_CLOEXEC | O_NONBLOCK | O_NOCTTY);
    return w->old_fd >= 0 ? fstat(w->old_fd, &w->old) == 0 : errno == ENOENT;
}

static bool prepare(write_t *w) {
    if (!open_old(w) || !follow_links(w))
        return fail_with_errno(w);
    if (w->old_fd >= 0)
        return true;
    if (names_directory(w->path))
        return tb_fail(w->err, "%s", strerror(EISDIR));
    /* A path such as "new/../file" leads to an old file once its directories exist. */
    return tb_dir_make_with_mode(w->dir, 0777, w->err) &&
           ((open_old(w) && follow_links(w)) || fail_with_errno(w)) &&
           (w->old_fd < 0 || S_ISREG(w->old.st_mode) ||
            tb_fail(w->err, "it is not a regular file"));
}

static bool write_content(const write_t *w) {
    const replacement_t outcome = replace(w);
    if (outcome == NOT_REPLACEABLE && w->old_fd >= 0)
        return overwrite(w);
    return outcome == REPLACED || fail_with_errno(w);
}

bool tb_file_write_safely(const char *path, tb_str_t content, tb_err_t *err) {
    write_t w = {tb_pool_new(), path, .content = content, .old_fd = -1, .err = err};
    const bool ok = prepare(&w) && write_content(&w);
    tb_close(w.old_fd);
    tb_pool_free(w.pool);
    return ok;
}
