#include "runtime/files.h"

#include "core/file.h"
#include "core/utf8.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define ENTRIES_MAX 100000
/* The most that is read without skipping. This is more than any clip's limit. */
#define SECTION_MAX (8 * TB_MIB)

static bool fail_with_errno(tb_err_t *err) {
    return tb_fail(err, "%s", strerror(errno));
}

/* Checks the file's type first, since even opening a FIFO or a device has side effects. */
static int open_regular(const char *path, int flags, tb_err_t *err) {
    struct stat info;
    if (stat(path, &info) == 0 && !S_ISREG(info.st_mode) && !S_ISDIR(info.st_mode)) {
        tb_err_set(err, "it is not a regular file");
        return -1;
    }
    const int fd = open(path, flags | O_CLOEXEC | O_NONBLOCK | O_NOCTTY, 0666);
    if (fd < 0)
        fail_with_errno(err);
    return fd;
}

/* ---- Reading ---- */

static bool read_section(int fd, tb_clip_t *out, bool *has_ended, tb_err_t *err) {
    char bytes[64 * TB_KIB];
    for (size_t total = 0; total < SECTION_MAX && !*has_ended && !out->has_bad_bytes;) {
        const ssize_t got = read(fd, bytes, sizeof bytes);
        if (got < 0)
            return fail_with_errno(err);
        tb_clip_add(out, (tb_str_t){bytes, (size_t)got});
        total += (size_t)got;
        *has_ended = got == 0;
    }
    if (*has_ended)
        tb_clip_flush(out);
    return !out->has_bad_bytes || tb_fail(err, "it is not valid UTF-8");
}

/* Moves to the start of a character, shortly before the part that the clip will keep. */
static bool skip_middle(int fd, tb_clip_t *out, tb_err_t *err) {
    struct stat info;
    const off_t at = lseek(fd, 0, SEEK_CUR);
    if (at < 0 || fstat(fd, &info) != 0)
        return fail_with_errno(err);
    off_t to = info.st_size - (off_t)out->limit - 3;
    if (to <= at)
        return true;
    char byte;
    for (int i = 0; i < 3 && pread(fd, &byte, 1, to) == 1 && tb_utf8_is_continuation(byte); i++)
        to++;
    tb_clip_skip(out, (uint64_t)(to - at));
    return lseek(fd, to, SEEK_SET) == to || fail_with_errno(err);
}

bool tb_files_read(const char *path, tb_clip_t *out, tb_err_t *err) {
    const int fd = open_regular(path, O_RDONLY, err);
    if (fd < 0)
        return false;
    bool has_ended = false;
    bool ok = read_section(fd, out, &has_ended, err);
    if (ok && !has_ended)
        ok = skip_middle(fd, out, err) && read_section(fd, out, &has_ended, err) &&
             (has_ended || tb_fail(err, "it goes on far past its stated size"));
    tb_close(fd);
    return ok;
}

/* ---- Writing ---- */

bool tb_files_write(const char *path, tb_str_t content, tb_clip_t *out, tb_err_t *err) {
    const int fd = open_regular(path, O_WRONLY | O_CREAT | O_TRUNC, err);
    if (fd < 0)
        return false;
    const bool is_written = tb_write_all(fd, content) || fail_with_errno(err);
    const bool is_closed = close(fd) == 0;
    if (!is_written || !is_closed)
        return is_written && fail_with_errno(err);
    char start[64];
    snprintf(start, sizeof start, "wrote %zu bytes to ", content.len);
    tb_clip_add(out, tb_str(start));
    tb_clip_add(out, tb_str(path));
    return true;
}

/* ---- Listing ---- */

static int compare_names(const void *a, const void *b) {
    return strcmp(*(char *const *)a, *(char *const *)b);
}

static bool read_names(tb_pool_t *pool, DIR *dir, tb_buf_t *items, tb_err_t *err) {
    for (size_t count = 0;;) {
        errno = 0;
        const struct dirent *entry = readdir(dir);
        if (!entry)
            return errno == 0 || fail_with_errno(err);
        if (strcmp(entry->d_name, ".") == 0 || strcmp(entry->d_name, "..") == 0)
            continue;
        if (++count > ENTRIES_MAX)
            return tb_fail(err, "it has more than the limit of %d entries", ENTRIES_MAX);
        const char *name = tb_pool_copy(pool, tb_str(entry->d_name)).ptr;
        tb_buf_add(items, TB_BYTES_OF(name));
    }
}

bool tb_files_names(tb_pool_t *pool, const char *path, tb_names_t *names, tb_err_t *err) {
    *names = (tb_names_t){0};
    DIR *dir = opendir(path);
    if (!dir)
        return fail_with_errno(err);
    tb_buf_t items = {0};
    const bool ok = read_names(pool, dir, &items, err);
    closedir(dir);
    if (ok && items.len > 0) {
        *names = (tb_names_t){tb_pool_alloc_raw(pool, items.len), items.len / sizeof(char *)};
        memcpy(names->items, items.data, items.len);
        qsort(names->items, names->count, sizeof(char *), compare_names);
    }
    tb_buf_free(&items);
    return ok;
}

bool tb_files_list(const char *path, tb_clip_t *out, tb_err_t *err) {
    tb_pool_t *pool = tb_pool_new();
    tb_names_t names;
    const bool ok = tb_files_names(pool, path, &names, err);
    for (size_t i = 0; i < names.count; i++) {
        tb_clip_add(out, tb_str(i > 0 ? "\n" : ""));
        tb_clip_add(out, tb_str(names.items[i]));
    }
    tb_pool_free(pool);
    return ok;
}
