#include "archive/tar_reader.h"

#include "core/file.h"

#include <archive.h>
#include <archive_entry.h>
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <unistd.h>

#define READ_SIZE (64 * TB_KIB)
#define TAR_MAGIC_OFFSET 257

typedef struct {
    const tb_tar_source_t *source;
    struct archive *tar;
    tb_spool_t *spool;
    char folder[PATH_MAX]; /* What comes before the history's own paths. */
    char first[PATH_MAX];  /* The entry that showed the folder. */
    bool has_input;
    char input[READ_SIZE], data[READ_SIZE];
} unpacking_t;

bool tb_tar_is_archive(const char *path) {
    char start[TAR_MAGIC_OFFSET + sizeof "ustar"] = "";
    const int fd = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    const bool is_read = pread(fd, start, sizeof start, 0) > 0;
    tb_close(fd);
    tb_str_t name = tb_str(path);
    if (!is_read || tb_str_take_end(&name, ".ndjson") || tb_str_take_end(&name, ".ndjson.gz"))
        return false;
    return memcmp(start, "\x1f\x8b", 2) == 0 || memcmp(start + TAR_MAGIC_OFFSET, "ustar", 5) == 0 ||
           tb_str_has(tb_str(basename(path)), ".tar");
}

static la_ssize_t read_input(struct archive *tar, void *ctx, const void **bytes) {
    unpacking_t *unpacking = ctx;
    const ssize_t got = read(unpacking->source->fd, unpacking->input, sizeof unpacking->input);
    if (got < 0)
        archive_set_error(tar, errno, "%s", strerror(errno));
    unpacking->has_input |= got != 0;
    *bytes = unpacking->input;
    return got;
}

static bool fail_unreadable(const unpacking_t *unpacking, tb_err_t *err) {
    const char *cause = archive_error_string(unpacking->tar);
    return tb_fail(err, "the archive is cut short or damaged (%s); copy or export it again",
                   cause ? cause : "it cannot be read");
}

/* ---- Paths ---- */

/* Drops each "." and each empty part. */
static bool clean_path(const char *given, char path[PATH_MAX], tb_err_t *err) {
    if (!given || strlen(given) >= PATH_MAX)
        return tb_fail(err, "an entry's path is unreadable, or longer than %d bytes", PATH_MAX - 1);
    size_t len = 0;
    bool leads_out = given[0] == '/';
    for (const char *part = given; *part; part += *part == '/') {
        const tb_str_t name = {part, strcspn(part, "/")};
        part += name.len;
        leads_out |= tb_str_is(name, "..");
        if (name.len == 0 || tb_str_is(name, "."))
            continue;
        if (len > 0)
            path[len++] = '/';
        memcpy(path + len, name.ptr, name.len);
        len += name.len;
    }
    path[len] = '\0';
    return !leads_out || tb_fail(err,
                                 "the path %.300s leads out of the archive's folder; make the "
                                 "archive with \"tar -C DIRECTORY -cf FILE .\"",
                                 given);
}

/* Finds the longest end of `path` that is a path inside a history. */
static tb_file_kind_t find_inner_path(const char *path, const char **inner) {
    char log[TB_LOG_NAME_SIZE];
    tb_file_kind_t found = TB_FILE_FOREIGN;
    for (const char *rest = path;; rest++) {
        const tb_file_kind_t kind = tb_file_kind(tb_str(rest), log);
        *inner = rest;
        if (kind == TB_FILE_DERIVED) /* Unless the leading folder has such a name. */
            found = kind;
        else if (kind != TB_FILE_FOREIGN)
            return kind;
        if (!(rest = strchr(rest, '/')))
            return found;
    }
}

static bool is_from_macos(const char *path) {
    return tb_str_starts(tb_str(basename(path)), "._") || strcmp(basename(path), ".DS_Store") == 0;
}

static bool check_folder(unpacking_t *unpacking, const char *path, const char *inner,
                         tb_err_t *err) {
    const tb_str_t folder = {path, (size_t)(inner - path)};
    if (!unpacking->first[0]) {
        tb_str_copy(unpacking->folder, sizeof unpacking->folder, folder);
        tb_str_copy(unpacking->first, sizeof unpacking->first, tb_str(path));
    }
    return tb_str_is(folder, unpacking->folder) ||
           tb_fail(err, "%.300s and %.300s are not in the same history; make an archive of each",
                   unpacking->first, path);
}

/* ---- Entries ---- */

static bool check_is_plain(struct archive_entry *entry, const char *path, tb_err_t *err) {
    if (archive_entry_hardlink(entry) || archive_entry_filetype(entry) == AE_IFLNK)
        return tb_fail(err,
                       "%.300s is a link; make the archive with \"tar --dereference "
                       "--hard-dereference\", which stores the file itself",
                       path);
    if (archive_entry_filetype(entry) != AE_IFREG)
        return tb_fail(err, "%.300s is a device or a pipe; make the archive without it", path);
    return archive_entry_sparse_count(entry) == 0 ||
           tb_fail(err, "%.300s is a sparse file; make the archive without --sparse", path);
}

static bool spool_entry(unpacking_t *unpacking, struct archive_entry *entry, const char *inner,
                        tb_err_t *err) {
    if (tb_spool_find(unpacking->spool, inner))
        return tb_fail(err, "the archive has %s twice; make it again, with each file once", inner);
    const off_t size = archive_entry_size(entry);
    const time_t changed = archive_entry_mtime(entry);
    const bool is_dated = changed > 0 && changed / TB_DAY_SECONDS <= TB_LAST_DAY;
    if (!tb_spool_begin(unpacking->spool, inner, size, is_dated ? changed * TB_SECOND : 0, err))
        return false;
    for (off_t left = size; left > 0;) {
        const size_t step = left < (off_t)READ_SIZE ? (size_t)left : READ_SIZE;
        const la_ssize_t got = archive_read_data(unpacking->tar, unpacking->data, step);
        if (got <= 0)
            return fail_unreadable(unpacking, err);
        if (!tb_spool_write(unpacking->spool, (tb_str_t){unpacking->data, (size_t)got}, err))
            return false;
        left -= got;
    }
    return true;
}

static bool take_entry(unpacking_t *unpacking, struct archive_entry *entry, tb_err_t *err) {
    char path[PATH_MAX];
    if (!clean_path(archive_entry_pathname(entry), path, err))
        return false;
    if (archive_entry_filetype(entry) == AE_IFDIR)
        return true;
    const char *inner;
    const tb_file_kind_t kind = find_inner_path(path, &inner);
    if (kind == TB_FILE_DERIVED || is_from_macos(path))
        return true;
    if (!check_is_plain(entry, path, err))
        return false;
    if (kind != TB_FILE_FOREIGN)
        return check_folder(unpacking, path, inner, err) &&
               spool_entry(unpacking, entry, inner, err);
    unpacking->source->foreign(unpacking->source->ctx, path);
    return true;
}

static bool take_entries(unpacking_t *unpacking, tb_err_t *err) {
    for (size_t count = 0; count < TB_ARCHIVE_ENTRIES_MAX; count++) {
        struct archive_entry *entry;
        const int status = archive_read_next_header(unpacking->tar, &entry);
        /* libarchive also ends well if the input stops where a header should be. */
        if (status == ARCHIVE_EOF)
            return archive_filter_bytes(unpacking->tar, 0) >
                       archive_read_header_position(unpacking->tar) ||
                   tb_fail(err, "the archive is cut short (it has no end mark); copy or export it "
                                "again");
        /* A warning is about a name that is not ASCII, or an attribute that we do not use. */
        if (status != ARCHIVE_OK && status != ARCHIVE_WARN)
            return fail_unreadable(unpacking, err);
        if (!take_entry(unpacking, entry, err))
            return false;
    }
    return tb_fail(err, "the archive has more than %d entries; export one client at a time",
                   TB_ARCHIVE_ENTRIES_MAX);
}

static bool unpack(unpacking_t *unpacking, tb_err_t *err) {
    archive_read_support_format_tar(unpacking->tar);
    archive_read_support_filter_gzip(unpacking->tar);
    /* Otherwise whatever follows the end mark would be passed over in silence. */
    archive_read_set_options(unpacking->tar, "tar:read_concatenated_archives");
    if (archive_read_open(unpacking->tar, unpacking, NULL, read_input, NULL) == ARCHIVE_OK)
        return take_entries(unpacking, err) &&
               (tb_spool_first(unpacking->spool) ||
                tb_fail(err, "the archive has no file of a history; make it with \"tightbeam "
                             "export\", or from history.dir"));
    if (!unpacking->has_input)
        return tb_fail(err, "there is no archive, since the input is empty; \"kubectl exec\" "
                            "passes input on only with -i");
    return tb_fail(err,
                   "this is not a whole tar archive, plain or compressed with gzip (%s); undo any "
                   "other compression first, as with \"xz -d\"",
                   archive_error_string(unpacking->tar));
}

tb_reader_t *tb_tar_read(const tb_tar_source_t *source, tb_err_t *err) {
    if (isatty(source->fd)) {
        tb_err_set(err,
                   "%s is a terminal; give the archive as in \"< backup.tar\", and run "
                   "\"kubectl exec\" without -t",
                   source->name);
        return NULL;
    }
    tb_spool_t *spool = tb_spool_new(source->temp_dir, err);
    if (!spool)
        return NULL;
    unpacking_t *unpacking = tb_alloc(sizeof *unpacking);
    unpacking->source = source;
    unpacking->spool = spool;
    unpacking->tar = archive_read_new();
    const bool ok = unpack(unpacking, err);
    archive_read_free(unpacking->tar);
    free(unpacking);
    if (ok)
        return tb_reader_open_spool(spool, source->name);
    tb_err_set(err, "%s: %s", source->name, err->text);
    tb_spool_free(spool);
    return NULL;
}
