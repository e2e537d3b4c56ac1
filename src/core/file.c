#include "core/file.h"

#include "core/utf8.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <poll.h>
#include <stdio.h>
#include <string.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

bool tb_write_all(int fd, tb_str_t bytes) {
    while (bytes.len > 0) {
        const ssize_t written = write(fd, bytes.ptr, bytes.len);
        if (written < 0 && errno != EINTR)
            return false;
        if (written > 0)
            bytes = tb_str_skip(bytes, (size_t)written);
    }
    return true;
}

/* Reads fewer than `size` bytes only at the end of the file. */
static ssize_t read_full(int fd, char *out, size_t size) {
    size_t len = 0;
    while (len < size) {
        const ssize_t got = read(fd, out + len, size - len);
        if (got == 0)
            break;
        /* The descriptor is non-blocking (see open_for_reading), so wait here for a pipe's
         * writer. */
        if (got < 0 && errno == EAGAIN)
            poll(&(struct pollfd){fd, .events = POLLIN}, 1, -1);
        else if (got < 0 && errno != EINTR)
            return -1;
        if (got > 0)
            len += (size_t)got;
    }
    return (ssize_t)len;
}

static bool fail_too_large(const char *name, size_t max, tb_err_t *err) {
    errno = EFBIG;
    return tb_fail(err, "%s is larger than the limit of %zu bytes", name, max);
}

bool tb_read_all(int fd, const char *name, size_t max, tb_buf_t *out, tb_err_t *err) {
    const size_t step = 64 * TB_KIB;
    for (size_t total = 0;;) {
        const ssize_t got = read_full(fd, tb_buf_reserve(out, step), step);
        if (got < 0)
            return tb_fail_errno(err, "cannot read %s", name);
        out->len += (size_t)got;
        total += (size_t)got;
        if (total > max)
            return fail_too_large(name, max, err);
        if ((size_t)got < step)
            return true;
    }
}

void tb_close(int fd) {
    const int saved = errno;
    if (fd >= 0)
        close(fd);
    errno = saved;
}

bool tb_is_out_of_descriptors(void) {
    const int fd = open("/", O_PATH | O_CLOEXEC);
    tb_close(fd);
    return fd < 0 && (errno == EMFILE || errno == ENFILE);
}

bool tb_can_open(int open_fd, size_t count) {
    int copies[8];
    size_t made = 0;
    while (made < count && made < TB_COUNT(copies) &&
           (copies[made] = fcntl(open_fd, F_DUPFD_CLOEXEC, 0)) >= 0)
        made++;
    for (size_t i = 0; i < made; i++)
        tb_close(copies[i]);
    return made == count;
}

/* Without O_NONBLOCK, opening a FIFO that has no writer would block forever. */
static int open_for_reading(const char *path, tb_err_t *err) {
    const int fd = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    if (fd < 0)
        tb_err_set_errno(err, "cannot read %s", path);
    return fd;
}

bool tb_file_read(const char *path, size_t max, tb_buf_t *out, tb_err_t *err) {
    const int fd = open_for_reading(path, err);
    if (fd < 0)
        return false;
    const bool ok = tb_read_all(fd, path, max, out, err);
    tb_close(fd);
    return ok;
}

bool tb_file_read_value(const char *path, char *out, size_t size, tb_err_t *err) {
    out[0] = '\0';
    const int fd = open_for_reading(path, err);
    if (fd < 0)
        return false;
    const ssize_t got = read_full(fd, out, size);
    tb_close(fd);
    if (got < 0)
        return tb_fail_errno(err, "cannot read %s", path);
    size_t len = (size_t)got;
    const bool ok =
        len < size ? tb_utf8_from_file(path, out, &len, err) : fail_too_large(path, size - 1, err);
    const tb_str_t value = tb_str_trim((tb_str_t){out, ok ? len : 0});
    memmove(out, value.ptr, value.len);
    explicit_bzero(out + value.len, size - value.len);
    return ok;
}

bool tb_file_write(const char *path, int flags, tb_str_t bytes, bool sync) {
    const int fd = open(path, O_WRONLY | O_CLOEXEC | flags, 0600);
    const bool ok = fd >= 0 && tb_write_all(fd, bytes) && (!sync || fdatasync(fd) == 0);
    tb_close(fd);
    return ok;
}

int tb_file_append(const char *path, tb_str_t bytes) {
    const int fd = open(path, O_WRONLY | O_APPEND | O_CLOEXEC);
    if (fd < 0 || tb_write_all(fd, bytes))
        return fd;
    tb_close(fd);
    return -1;
}

bool tb_file_replace(const char *path, tb_str_t bytes) {
    char next[PATH_MAX + sizeof TB_NEW_SUFFIX];
    snprintf(next, sizeof next, "%s" TB_NEW_SUFFIX, path);
    return tb_file_write(next, O_CREAT | O_TRUNC, bytes, true) && rename(next, path) == 0 &&
           tb_dir_sync_parent(path);
}

bool tb_file_evict_from(int fd, uint64_t offset) {
    /* The kernel evicts only whole units of its cache, which may be as large as this. */
    const off_t start = (off_t)(offset - offset % (2 * TB_MIB));
    return (errno = posix_fadvise(fd, start, 0, POSIX_FADV_DONTNEED)) == 0;
}

bool tb_file_sync_and_evict(const char *path) {
    const int fd = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    const bool ok = fd >= 0 && fdatasync(fd) == 0 && tb_file_evict_from(fd, 0);
    tb_close(fd);
    return ok && tb_dir_sync_parent(path);
}

bool tb_file_lock(int fd, tb_ms_t wait) {
    const int step = 10;
    for (; flock(fd, LOCK_EX | LOCK_NB) != 0; wait -= step) {
        if (errno != EWOULDBLOCK || wait <= 0)
            return false;
        poll(NULL, 0, step);
    }
    return true;
}

void tb_path_parent(char *out, const char *path) {
    const char *slash = strrchr(path, '/');
    const size_t len = slash && slash > path ? (size_t)(slash - path) : 1;
    tb_str_copy(out, PATH_MAX, (tb_str_t){slash ? path : ".", len});
}

bool tb_dir_sync_parent(const char *path) {
    char parent[PATH_MAX];
    tb_path_parent(parent, path);
    const int fd = open(parent, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (fd < 0)
        return false;
    const bool ok = fsync(fd) == 0;
    tb_close(fd);
    return ok;
}

bool tb_dir_make(const char *path, tb_err_t *err) {
    return tb_dir_make_with_mode(path, 0700, err);
}

bool tb_dir_make_with_mode(const char *path, unsigned mode, tb_err_t *err) {
    const size_t len = strlen(path);
    for (size_t end = 1; end <= len; end++) {
        if (end < len && path[end] != '/')
            continue;
        char part[PATH_MAX];
        tb_str_copy(part, sizeof part, (tb_str_t){path, end});
        if (access(part, F_OK) == 0)
            continue;
        if ((mkdir(part, mode) != 0 && errno != EEXIST) || !tb_dir_sync_parent(part))
            return tb_fail_errno(err, "cannot make the directory %s", part);
    }
    return true;
}
