#include "runtime/files.h"

#include "core/file.h"
#include "core/utf8.h"
#include "history/image.h"
#include "history/pdf.h"
#include "runtime/file_write.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <pwd.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define ENTRIES_MAX 100000
/* The most that is read without skipping. This is more than any clip can keep. */
#define SECTION_MAX (16 * TB_MIB)
/* Readers of PDF look this far from each end for the marks of its start and its end. */
#define PDF_MARK_REACH 1024

static bool fail_with_errno(tb_err_t *err) {
    return tb_fail(err, "%s", strerror(errno));
}

static const char *home_of(const char *user) {
    const char *home = getenv("HOME");
    if (!user[0] && home && home[0])
        return home;
    const struct passwd *entry = user[0] ? getpwnam(user) : getpwuid(getuid());
    return entry ? entry->pw_dir : NULL;
}

/* Expands "~" and "~USER" as the shell does. If there is no such user, the name is a file's.
 * Returns NULL if our own home directory is unknown, so that no directory named "~" is made. */
static const char *expand_home(tb_pool_t *pool, const char *path, tb_err_t *err) {
    if (path[0] != '~')
        return path;
    const char *rest = path + strcspn(path, "/");
    const tb_str_t user = tb_pool_copy(pool, (tb_str_t){path + 1, (size_t)(rest - path - 1)});
    const char *home = home_of(user.ptr);
    if (home)
        return tb_pool_printf(pool, "%s%s", home, rest).ptr;
    if (user.len > 0)
        return path;
    tb_err_set(err, "HOME is not set, so ~ has no meaning; give the whole path");
    return NULL;
}

/* Call this before opening a file, since even opening a FIFO or a device has side effects. */
static bool check_not_special(const char *path, tb_err_t *err) {
    struct stat info;
    return stat(path, &info) != 0 || S_ISREG(info.st_mode) || S_ISDIR(info.st_mode) ||
           tb_fail(err, "it is not a regular file");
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
    off_t to = info.st_size - (off_t)(TB_CLIP_CHAR_MAX * (out->limit + 1));
    if (to <= at)
        return true;
    char byte;
    for (int i = 0; i < 3 && pread(fd, &byte, 1, to) == 1 && tb_utf8_is_continuation(byte); i++)
        to++;
    tb_clip_skip(out, (uint64_t)(to - at));
    return lseek(fd, to, SEEK_SET) == to || fail_with_errno(err);
}

static bool read_text(int fd, tb_clip_t *out, tb_err_t *err) {
    bool has_ended = false;
    if (!read_section(fd, out, &has_ended, err))
        return false;
    return has_ended || (skip_middle(fd, out, err) && read_section(fd, out, &has_ended, err) &&
                         (has_ended || tb_fail(err, "it goes on far past its stated size")));
}

/* Leaves `err` as it is if the file is neither an image nor a PDF. */
static bool read_media(int fd, tb_media_slot_t *slot, tb_err_t *err) {
    tb_buf_t bytes = {0};
    const ssize_t got = pread(fd, tb_buf_reserve(&bytes, SECTION_MAX), SECTION_MAX, 0);
    bytes.len = got > 0 ? (size_t)got : 0;
    tb_image_t image;
    const bool is_image = tb_image_inspect(tb_buf_str(&bytes), &image);
    const bool ok = (is_image || tb_pdf_find(tb_buf_str(&bytes)).len > 0) &&
                    (bytes.len <= slot->size_max ||
                     tb_fail(err,
                             "the %s is larger than the %zu bytes that are left for this "
                             "answer's results; read it alone, or make a smaller copy",
                             is_image ? "image" : "PDF", slot->size_max));
    if (ok)
        slot->block =
            (tb_block_t){is_image ? TB_IMAGE : TB_PDF, tb_pool_copy(slot->pool, tb_buf_str(&bytes)),
                         .media_type = tb_str(is_image ? image.media_type : TB_PDF_MEDIA_TYPE)};
    tb_buf_free(&bytes);
    return ok;
}

static bool is_whole_pdf(int fd) {
    char bytes[PDF_MARK_REACH];
    struct stat info;
    ssize_t got = pread(fd, bytes, sizeof bytes, 0);
    if (got <= 0 || tb_pdf_find((tb_str_t){bytes, (size_t)got}).len == 0 || fstat(fd, &info) != 0)
        return false;
    got = pread(fd, bytes, sizeof bytes, info.st_size - got);
    return got > 0 && tb_str_has((tb_str_t){bytes, (size_t)got}, "%%EOF");
}

/* A PDF may be valid UTF-8. Otherwise text is tried first, because a text may start as an image
 * does, such as with "GIF89a". */
static bool read_file(const char *path, tb_clip_t *out, tb_media_slot_t *media, tb_err_t *err) {
    const int fd = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK | O_NOCTTY);
    if (fd < 0)
        return fail_with_errno(err);
    const bool ok = is_whole_pdf(fd) ? read_media(fd, media, err)
                                     : read_text(fd, out, err) ||
                                           (out->has_bad_bytes && read_media(fd, media, err));
    tb_close(fd);
    return ok;
}

bool tb_files_read(const char *path, tb_clip_t *out, tb_media_slot_t *media, tb_err_t *err) {
    tb_pool_t *pool = tb_pool_new();
    path = expand_home(pool, path, err);
    const bool ok = path && check_not_special(path, err) && read_file(path, out, media, err);
    tb_pool_free(pool);
    return ok;
}

/* ---- Writing ---- */

bool tb_files_write(const char *path, tb_str_t content, tb_clip_t *out, tb_err_t *err) {
    tb_pool_t *pool = tb_pool_new();
    const char *expanded = expand_home(pool, path, err);
    const bool ok = expanded && check_not_special(expanded, err) &&
                    tb_file_write_safely(expanded, content, err);
    if (ok)
        tb_clip_add(out, tb_pool_printf(pool, "wrote %zu bytes to %s", content.len, path));
    tb_pool_free(pool);
    return ok;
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
    tb_names_t names = {0};
    path = expand_home(pool, path, err);
    const bool ok = path && tb_files_names(pool, path, &names, err);
    for (size_t i = 0; i < names.count; i++) {
        tb_clip_add(out, tb_str(i > 0 ? "\n" : ""));
        tb_clip_add(out, tb_str(names.items[i]));
    }
    tb_pool_free(pool);
    return ok;
}
