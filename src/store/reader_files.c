/* Reads a history directory, or the files of an archive. */
#include "core/file.h"
#include "history/files.h"
#include "process/lock.h"
#include "store/checkpoint_file.h"
#include "store/checkpoint_lookup.h"
#include "store/history_walk.h"
#include "store/reader_source.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

typedef struct {
    tb_reader_t reader;
    tb_spool_t *spool; /* Of an archive. */
} files_t;

typedef struct {
    tb_log_listing_t base;
    tb_history_walk_t walk;
    DIR *imports;
    const tb_spooled_file_t *spooled; /* The next one. */
} listing_t;

typedef struct {
    tb_log_view_t view;
    struct stat status;
    bool is_spooled;
    char path[];
} file_t;

static tb_spool_t *spool_of(const tb_reader_t *reader) {
    return ((const files_t *)reader)->spool;
}

/* ---- Listing the logs ---- */

static tb_ms_t time_of_change(const struct stat *status) {
    return status->st_mtim.tv_sec * TB_SECOND + status->st_mtim.tv_nsec / 1000000;
}

static bool check_is_file(const struct stat *status, const char *path, tb_err_t *err) {
    if (S_ISREG(status->st_mode))
        return true;
    errno = EINVAL;
    return tb_fail(err, "%s is not a file; move it out of the history", path);
}

/* As stat, for a path that starts with the reader's own. */
static bool find_spooled(const tb_reader_t *reader, const char *path, struct stat *status,
                         off_t *offset) {
    const tb_spooled_file_t *file =
        tb_spool_find(spool_of(reader), path + strlen(reader->place) + 1);
    errno = ENOENT;
    if (!file)
        return false;
    *status = (struct stat){
        .st_mode = S_IFREG, .st_size = file->size, .st_mtim.tv_sec = file->changed / TB_SECOND};
    *offset = file->offset;
    return true;
}

static bool find_log(const tb_reader_t *reader, const char *name, tb_log_info_t *info,
                     tb_err_t *err) {
    char path[PATH_MAX];
    struct stat status;
    tb_log_path(path, reader->place, name);
    if (spool_of(reader) ? !find_spooled(reader, path, &status, &(off_t){0})
                         : stat(path, &status) != 0)
        return tb_fail_errno(err, "cannot read %s", path);
    *info = (tb_log_info_t){.size = status.st_size, .changed = time_of_change(&status)};
    tb_str_copy(info->name, sizeof info->name, tb_str(name));
    return check_is_file(&status, path, err);
}

static tb_log_listing_t *list(const tb_reader_t *reader) {
    listing_t *listing = tb_alloc(sizeof *listing);
    listing->base.reader = reader;
    listing->spooled = spool_of(reader) ? tb_spool_first(spool_of(reader)) : NULL;
    return &listing->base;
}

static bool is_walked(const tb_history_walk_t *walk, const char *entry) {
    const tb_str_t name = tb_str(entry);
    return tb_str_is(name, ".") || tb_str_is(name, "..") ||
           (!walk->is_in_conversations && tb_str_is(name, TB_CONVERSATIONS_DIR)) ||
           (!walk->is_in_conversations && !walk->client[0] &&
            (tb_str_is(name, TB_CLIENTS_DIR) || tb_str_is(name, TB_INDEX_DIR)));
}

static bool next_import(listing_t *listing, char name[PATH_MAX]) {
    for (const struct dirent *entry; listing->imports && (entry = readdir(listing->imports));)
        if (entry->d_name[0] != '.') {
            snprintf(name, PATH_MAX, TB_IMPORTS_DIR "/%s", entry->d_name);
            return true;
        }
    return false;
}

static tb_listed_t next_in_directory(listing_t *listing, char name[PATH_MAX], tb_err_t *err) {
    tb_history_walk_t *walk = &listing->walk;
    const char *dir = listing->base.reader->place;
    while (!next_import(listing, name)) {
        const char *entry = "";
        const tb_walk_step_t step = tb_history_walk_step(walk, dir, &entry);
        if (step == TB_WALK_END)
            return TB_LISTED_END;
        if (step == TB_WALK_UNREADABLE) {
            tb_err_set_errno(err, "cannot read %s", walk->path);
            return TB_LISTED_FAILURE;
        }
        if (step != TB_WALK_ENTRY || is_walked(walk, entry))
            continue;
        const char *inside = walk->path + strlen(dir);
        snprintf(name, PATH_MAX, "%s%s%s", inside + (*inside == '/'), *inside ? "/" : "", entry);
        if (strcmp(name, TB_IMPORTS_DIR) != 0 || listing->imports)
            return TB_LISTED_LOG;
        snprintf(name, PATH_MAX, "%s/" TB_IMPORTS_DIR, dir);
        if (!(listing->imports = opendir(name))) {
            tb_err_set_errno(err, "cannot read %s", name);
            return TB_LISTED_FAILURE;
        }
    }
    return TB_LISTED_LOG;
}

static tb_listed_t next_file(tb_log_listing_t *base, char name[PATH_MAX], tb_err_t *err) {
    listing_t *listing = (listing_t *)base;
    if (!spool_of(base->reader))
        return next_in_directory(listing, name, err);
    if (!listing->spooled)
        return TB_LISTED_END;
    tb_str_copy(name, PATH_MAX, tb_str(listing->spooled->path));
    listing->spooled = listing->spooled->next;
    return TB_LISTED_LOG;
}

static tb_listed_t next_log(tb_log_listing_t *listing, tb_log_info_t *info, tb_err_t *err) {
    for (;;) {
        char file[PATH_MAX], name[TB_LOG_NAME_SIZE];
        const tb_listed_t listed = next_file(listing, file, err);
        if (listed != TB_LISTED_LOG)
            return listed;
        if (tb_file_kind(tb_str(file), name) != TB_FILE_LOG)
            continue;
        if (find_log(listing->reader, name, info, err))
            return TB_LISTED_LOG;
        if (errno != ENOENT) /* Otherwise it has just been erased. */
            return TB_LISTED_FAILURE;
    }
}

static void close_listing(tb_log_listing_t *base) {
    listing_t *listing = (listing_t *)base;
    tb_history_walk_clear(&listing->walk);
    if (listing->imports)
        closedir(listing->imports);
    free(listing);
}

/* ---- Reading a file ---- */

static bool open_bytes(const tb_reader_t *reader, file_t *file) {
    tb_line_reader_t *lines = &file->view.lines;
    file->is_spooled = spool_of(reader) != NULL;
    if (!file->is_spooled) {
        lines->fd = open(file->path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
        return lines->fd >= 0 && fstat(lines->fd, &file->status) == 0;
    }
    lines->fd = tb_spool_fd(spool_of(reader));
    const bool is_found = find_spooled(reader, file->path, &file->status, &lines->start);
    lines->length = file->status.st_size;
    return is_found;
}

static void take_status(file_t *file) {
    file->view.size = file->status.st_size;
    file->view.changed = time_of_change(&file->status);
}

static void close_view(tb_log_view_t *view) {
    file_t *file = (file_t *)view;
    if (!file->is_spooled)
        tb_close(view->lines.fd);
    free(file);
}

/* The open descriptor keeps the inode's number from being used again. */
static tb_view_change_t refresh(tb_log_view_t *view) {
    file_t *file = (file_t *)view;
    struct stat now;
    if (file->is_spooled)
        return TB_VIEW_SAME;
    if (stat(file->path, &now) != 0)
        return errno == ENOENT ? TB_VIEW_GONE : TB_VIEW_REPLACED;
    if (now.st_dev != file->status.st_dev || now.st_ino != file->status.st_ino ||
        now.st_size < file->status.st_size)
        return TB_VIEW_REPLACED;
    if (now.st_size == file->status.st_size)
        return TB_VIEW_SAME;
    file->status = now;
    take_status(file);
    return TB_VIEW_GROWN;
}

static bool read_bytes(tb_log_view_t *view, off_t offset, size_t len, tb_buf_t *out,
                       tb_err_t *err) {
    const file_t *file = (const file_t *)view;
    char *room = tb_buf_reserve(out, len);
    const bool is_past_end = file->is_spooled && offset + (off_t)len > view->size;
    offset += view->lines.start;
    for (size_t done = 0; done < len;) {
        const ssize_t got =
            is_past_end ? 0 : pread(view->lines.fd, room + done, len - done, offset + (off_t)done);
        if (got < 0)
            return tb_fail_errno(err, "cannot read %s", file->path);
        if (got == 0) {
            errno = ENODATA;
            return tb_fail(err, "%s was shortened while it was read; try again", file->path);
        }
        done += (size_t)got;
    }
    out->len += len;
    return true;
}

static tb_log_view_t *open_file(const tb_reader_t *reader, const char *name, tb_err_t *err) {
    static const tb_view_kind_t kind = {read_bytes, refresh, .close = close_view};
    const size_t size = strlen(reader->place) + strlen(name) + sizeof "/";
    file_t *file = tb_alloc(sizeof *file + size);
    snprintf(file->path, size, "%s/%s", reader->place, name);
    file->view = (tb_log_view_t){&kind, .lines.path = file->path};
    if (!open_bytes(reader, file)) {
        tb_err_set_errno(err, "cannot read %s", file->path);
    } else if (check_is_file(&file->status, file->path, err)) {
        take_status(file);
        return &file->view;
    }
    tb_log_view_close(&file->view);
    return NULL;
}

/* ---- The history as a whole ---- */

static bool last_checkpoint(const tb_reader_t *reader, tb_buf_t *line, tb_err_t *err) {
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/" TB_CHECKPOINTS_FILE, reader->place);
    tb_checkpoint_tail_t tail;
    const bool ok = tb_checkpoint_file_read_tail(path, false, &tail, err);
    tb_buf_add(line, tb_buf_str(&tail.line));
    tb_buf_free(&tail.line);
    return ok;
}

static tb_chain_t newest_checkpoint(const tb_reader_t *reader) {
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/" TB_CHECKPOINTS_LOOKUP_FILE, reader->place);
    tb_checkpoint_lookup_t lookup = {.fd = -1};
    if (!spool_of(reader))
        tb_checkpoint_lookup_open(&lookup, path, O_RDONLY);
    tb_checkpoint_lookup_close(&lookup);
    return lookup.header.newest;
}

static bool is_in_use(const tb_reader_t *reader) {
    return !spool_of(reader) && tb_lock_history_is_held(reader->place);
}

static tb_spending_table_t *spending(const tb_reader_t *reader, tb_err_t *err) {
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/" TB_SPENDING_FILE, reader->place);
    tb_spending_table_t *table = tb_spending_table_new();
    tb_buf_t lines = {0};
    const bool ok = tb_reader_read_file(reader, TB_SPENDING_FILE, SIZE_MAX, &lines, err) &&
                    tb_spending_table_load(table, path, tb_buf_str(&lines), err);
    tb_buf_free(&lines);
    if (!ok) {
        tb_spending_table_free(table);
        return NULL;
    }
    if (!is_in_use(reader))
        tb_spending_table_charge_reservations(table);
    return table;
}

static bool find_instance(const tb_reader_t *reader, char pid_file[TB_PATH_SIZE]) {
    const tb_history_user_t user = tb_lock_history_user(reader->place);
    memcpy(pid_file, user.pid_file, TB_PATH_SIZE);
    return pid_file[0] && is_in_use(reader);
}

static void close_reader(tb_reader_t *reader) {
    tb_spool_free(spool_of(reader));
    free(reader);
}

static const tb_reader_source_t source = {
    .close = close_reader,
    .list = list,
    .next_file = next_file,
    .next_log = next_log,
    .close_listing = close_listing,
    .find_log = find_log,
    .open_file = open_file,
    .last_checkpoint = last_checkpoint,
    .newest_checkpoint = newest_checkpoint,
    .spending = spending,
    .find_instance = find_instance,
};

tb_reader_t *tb_reader_open_spool(tb_spool_t *spool, const char *place) {
    files_t *files = tb_alloc(sizeof *files);
    *files = (files_t){.reader.source = &source, .spool = spool};
    tb_str_copy(files->reader.place, sizeof files->reader.place, tb_str(place));
    return &files->reader;
}

tb_reader_t *tb_reader_open_dir(const char *dir, tb_err_t *err) {
    char inside[TB_PATH_SIZE + sizeof "/."];
    snprintf(inside, sizeof inside, "%s/.", dir);
    errno = ENAMETOOLONG;
    if (strlen(dir) < TB_PATH_SIZE && access(inside, X_OK) == 0)
        return tb_reader_open_spool(NULL, dir);
    const int cause = errno;
    tb_err_set_errno(err, "cannot read %s", dir);
    tb_err_set(err, "%s; check history.dir, and run this as the controller's user", err->text);
    errno = cause;
    return NULL;
}
