#include "store/reader.h"

#include "core/file.h"
#include "process/lock.h"
#include "store/checkpoint_file.h"
#include "store/checkpoint_lookup.h"
#include "store/history_walk.h"
#include "store/torn.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

struct tb_reader {
    char dir[TB_PATH_SIZE]; /* Or the name of the archive. */
    tb_spool_t *spool;      /* Of an archive. */
};

struct tb_log_listing {
    const tb_reader_t *reader;
    tb_history_walk_t walk;
    DIR *imports;
    const tb_spooled_file_t *spooled; /* The next one. */
};

struct tb_log_view {
    tb_line_reader_t lines;
    struct stat status;
    bool is_spooled;
    char path[];
};

tb_reader_t *tb_reader_open_dir(const char *dir, tb_err_t *err) {
    tb_reader_t *reader = tb_alloc(sizeof *reader);
    char inside[sizeof reader->dir + sizeof "/."];
    snprintf(inside, sizeof inside, "%s/.", dir);
    errno = ENAMETOOLONG;
    if (tb_str_copy(reader->dir, sizeof reader->dir, tb_str(dir)) && access(inside, X_OK) == 0)
        return reader;
    const int cause = errno;
    tb_err_set_errno(err, "cannot read %s", dir);
    tb_err_set(err, "%s; check history.dir, and run this as the controller's user", err->text);
    free(reader);
    errno = cause;
    return NULL;
}

tb_reader_t *tb_reader_open_conf_file(const char *conf_path, tb_err_t *err) {
    char dir[TB_PATH_SIZE];
    if (tb_conf_history_dir(conf_path, dir, err))
        return tb_reader_open_dir(dir, err);
    errno = EINVAL;
    return NULL;
}

tb_reader_t *tb_reader_open_spool(tb_spool_t *spool, const char *place) {
    tb_reader_t *reader = tb_alloc(sizeof *reader);
    tb_str_copy(reader->dir, sizeof reader->dir, tb_str(place));
    reader->spool = spool;
    return reader;
}

void tb_reader_close(tb_reader_t *reader) {
    if (reader)
        tb_spool_free(reader->spool);
    free(reader);
}

const char *tb_reader_place(const tb_reader_t *reader) {
    return reader->dir;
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

static bool find_path(const tb_reader_t *reader, const char *name, char path[PATH_MAX],
                      tb_err_t *err) {
    if (!tb_log_name_valid(tb_str(name))) {
        tb_err_set(err, "no conversation can have the name \"%s\"", name);
        errno = ENOENT;
        return false;
    }
    tb_log_path(path, reader->dir, name);
    return true;
}

/* As stat, for a path that starts with the reader's own. */
static bool find_spooled(const tb_reader_t *reader, const char *path, struct stat *status,
                         off_t *offset) {
    const tb_spooled_file_t *file = tb_spool_find(reader->spool, path + strlen(reader->dir) + 1);
    errno = ENOENT;
    if (!file)
        return false;
    *status = (struct stat){
        .st_mode = S_IFREG, .st_size = file->size, .st_mtim.tv_sec = file->changed / TB_SECOND};
    *offset = file->offset;
    return true;
}

bool tb_reader_find_log(const tb_reader_t *reader, const char *name, tb_log_info_t *info,
                        tb_err_t *err) {
    char path[PATH_MAX];
    struct stat status;
    if (!find_path(reader, name, path, err))
        return false;
    if (reader->spool ? !find_spooled(reader, path, &status, &(off_t){0})
                      : stat(path, &status) != 0)
        return tb_fail_errno(err, "cannot read %s", path);
    *info = (tb_log_info_t){.size = status.st_size, .changed = time_of_change(&status)};
    tb_str_copy(info->name, sizeof info->name, tb_str(name));
    return check_is_file(&status, path, err);
}

tb_log_listing_t *tb_reader_list(const tb_reader_t *reader) {
    tb_log_listing_t *listing = tb_alloc(sizeof *listing);
    listing->reader = reader;
    listing->spooled = reader->spool ? tb_spool_first(reader->spool) : NULL;
    return listing;
}

static bool is_walked(const tb_history_walk_t *walk, const char *entry) {
    const tb_str_t name = tb_str(entry);
    return tb_str_is(name, ".") || tb_str_is(name, "..") ||
           (!walk->is_in_conversations && tb_str_is(name, TB_CONVERSATIONS_DIR)) ||
           (!walk->is_in_conversations && !walk->client[0] &&
            (tb_str_is(name, TB_CLIENTS_DIR) || tb_str_is(name, TB_INDEX_DIR)));
}

static bool next_import(tb_log_listing_t *listing, char name[PATH_MAX]) {
    for (const struct dirent *entry; listing->imports && (entry = readdir(listing->imports));)
        if (entry->d_name[0] != '.') {
            snprintf(name, PATH_MAX, TB_IMPORTS_DIR "/%s", entry->d_name);
            return true;
        }
    return false;
}

static tb_listed_t next_in_directory(tb_log_listing_t *listing, char name[PATH_MAX],
                                     tb_err_t *err) {
    tb_history_walk_t *walk = &listing->walk;
    const char *dir = listing->reader->dir;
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

tb_listed_t tb_log_listing_next_file(tb_log_listing_t *listing, char name[PATH_MAX],
                                     tb_err_t *err) {
    if (!listing->reader->spool)
        return next_in_directory(listing, name, err);
    if (!listing->spooled)
        return TB_LISTED_END;
    tb_str_copy(name, PATH_MAX, tb_str(listing->spooled->path));
    listing->spooled = listing->spooled->next;
    return TB_LISTED_LOG;
}

tb_listed_t tb_log_listing_next(tb_log_listing_t *listing, tb_log_info_t *info, tb_err_t *err) {
    for (;;) {
        char file[PATH_MAX], name[TB_LOG_NAME_SIZE];
        const tb_listed_t listed = tb_log_listing_next_file(listing, file, err);
        if (listed != TB_LISTED_LOG)
            return listed;
        if (tb_file_kind(tb_str(file), name) != TB_FILE_LOG)
            continue;
        if (tb_reader_find_log(listing->reader, name, info, err))
            return TB_LISTED_LOG;
        if (errno != ENOENT) /* Otherwise it has just been erased. */
            return TB_LISTED_FAILURE;
    }
}

void tb_log_listing_close(tb_log_listing_t *listing) {
    if (!listing)
        return;
    tb_history_walk_clear(&listing->walk);
    if (listing->imports)
        closedir(listing->imports);
    free(listing);
}

/* ---- Reading a log, or the checkpoints ---- */

static bool open_bytes(const tb_reader_t *reader, tb_log_view_t *view) {
    view->is_spooled = reader->spool != NULL;
    if (!view->is_spooled) {
        view->lines.fd = open(view->path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
        return view->lines.fd >= 0 && fstat(view->lines.fd, &view->status) == 0;
    }
    view->lines.fd = tb_spool_fd(reader->spool);
    const bool is_found = find_spooled(reader, view->path, &view->status, &view->lines.start);
    view->lines.length = view->status.st_size;
    return is_found;
}

static tb_log_view_t *open_view(const tb_reader_t *reader, const char *path, tb_err_t *err) {
    const size_t size = strlen(path) + 1;
    tb_log_view_t *view = tb_alloc(sizeof *view + size);
    memcpy(view->path, path, size);
    view->lines.path = view->path;
    if (!open_bytes(reader, view))
        tb_err_set_errno(err, "cannot read %s", path);
    else if (check_is_file(&view->status, path, err))
        return view;
    tb_log_view_close(view);
    return NULL;
}

tb_log_view_t *tb_reader_open_log(const tb_reader_t *reader, const char *name, tb_err_t *err) {
    char path[PATH_MAX];
    return find_path(reader, name, path, err) ? open_view(reader, path, err) : NULL;
}

tb_log_view_t *tb_reader_open_checkpoints(const tb_reader_t *reader, tb_err_t *err) {
    return tb_reader_open_file(reader, TB_CHECKPOINTS_FILE, err);
}

void tb_log_view_close(tb_log_view_t *view) {
    if (!view)
        return;
    const int cause = errno;
    tb_line_reader_free(&view->lines);
    if (!view->is_spooled)
        tb_close(view->lines.fd);
    free(view);
    errno = cause;
}

const char *tb_log_view_place(const tb_log_view_t *view) {
    return view->path;
}

off_t tb_log_view_size(const tb_log_view_t *view) {
    return view->status.st_size;
}

tb_ms_t tb_log_view_changed(const tb_log_view_t *view) {
    return time_of_change(&view->status);
}

/* The open descriptor keeps the inode's number from being used again. */
tb_view_change_t tb_log_view_refresh(tb_log_view_t *view) {
    struct stat now;
    if (view->is_spooled)
        return TB_VIEW_SAME;
    if (stat(view->path, &now) != 0)
        return errno == ENOENT ? TB_VIEW_GONE : TB_VIEW_REPLACED;
    if (now.st_dev != view->status.st_dev || now.st_ino != view->status.st_ino ||
        now.st_size < view->status.st_size)
        return TB_VIEW_REPLACED;
    if (now.st_size == view->status.st_size)
        return TB_VIEW_SAME;
    view->status = now;
    return TB_VIEW_GROWN;
}

void tb_log_view_seek(tb_log_view_t *view, off_t offset, uint64_t lines_before) {
    tb_line_reader_unread(&view->lines, &(tb_line_t){.offset = offset, .number = lines_before + 1});
}

bool tb_log_view_next_line(tb_log_view_t *view, tb_line_t *line, tb_err_t *err) {
    if (view->lines.offset < view->status.st_size)
        return tb_line_reader_next(&view->lines, line, err);
    *line = (tb_line_t){.offset = view->lines.offset,
                        .number = view->lines.number + 1,
                        .is_blank = true,
                        .is_last = true};
    return true;
}

off_t tb_log_view_skip_line(tb_log_view_t *view) {
    return tb_line_reader_skip(&view->lines) ? view->lines.offset : -1;
}

void tb_log_view_rest(tb_log_view_t *view) {
    tb_line_reader_rest(&view->lines);
}

bool tb_log_view_read_torn(tb_log_view_t *view, const tb_line_t *line, const tb_chain_t *chain,
                           tb_buf_t *torn, tb_err_t *err) {
    return tb_torn_read(&view->lines, line, chain, torn, err);
}

bool tb_log_view_read(tb_log_view_t *view, off_t offset, size_t len, tb_buf_t *out, tb_err_t *err) {
    char *room = tb_buf_reserve(out, len);
    const bool is_past_end = view->is_spooled && offset + (off_t)len > view->status.st_size;
    offset += view->lines.start;
    for (size_t done = 0; done < len;) {
        const ssize_t got =
            is_past_end ? 0 : pread(view->lines.fd, room + done, len - done, offset + (off_t)done);
        if (got < 0)
            return tb_fail_errno(err, "cannot read %s", view->path);
        if (got == 0) {
            errno = ENODATA;
            return tb_fail(err, "%s was shortened while it was read; try again", view->path);
        }
        done += (size_t)got;
    }
    out->len += len;
    return true;
}

bool tb_reader_last_checkpoint(const tb_reader_t *reader, tb_buf_t *line, tb_err_t *err) {
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/" TB_CHECKPOINTS_FILE, reader->dir);
    tb_checkpoint_tail_t tail;
    const bool ok = tb_checkpoint_file_read_tail(path, false, &tail, err);
    tb_buf_add(line, tb_buf_str(&tail.line));
    tb_buf_free(&tail.line);
    return ok;
}

tb_chain_t tb_reader_newest_checkpoint(const tb_reader_t *reader) {
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/" TB_CHECKPOINTS_LOOKUP_FILE, reader->dir);
    tb_checkpoint_lookup_t lookup = {.fd = -1};
    if (!reader->spool)
        tb_checkpoint_lookup_open(&lookup, path, O_RDONLY);
    tb_checkpoint_lookup_close(&lookup);
    return lookup.header.newest;
}

/* ---- Everything else ---- */

tb_log_view_t *tb_reader_open_file(const tb_reader_t *reader, const char *name, tb_err_t *err) {
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/%s", reader->dir, name);
    return open_view(reader, path, err);
}

bool tb_reader_read_file(const tb_reader_t *reader, const char *name, size_t max, tb_buf_t *out,
                         tb_err_t *err) {
    tb_log_view_t *view = tb_reader_open_file(reader, name, err);
    if (!view)
        return errno == ENOENT;
    const size_t size = (size_t)view->status.st_size;
    const bool ok = size <= max ? tb_log_view_read(view, 0, size, out, err)
                                : tb_fail(err, "%s is larger than the limit of %zu MiB", view->path,
                                          max / TB_MIB);
    tb_log_view_close(view);
    return ok;
}

/* ---- Spending ---- */

tb_spending_table_t *tb_reader_spending(const tb_reader_t *reader, tb_err_t *err) {
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/" TB_SPENDING_FILE, reader->dir);
    tb_spending_table_t *table = tb_spending_table_new();
    tb_buf_t lines = {0};
    const bool ok = tb_reader_read_file(reader, TB_SPENDING_FILE, SIZE_MAX, &lines, err) &&
                    tb_spending_table_load(table, path, tb_buf_str(&lines), err);
    tb_buf_free(&lines);
    if (!ok) {
        tb_spending_table_free(table);
        return NULL;
    }
    if (reader->spool || !tb_lock_history_is_held(reader->dir))
        tb_spending_table_charge_reservations(table);
    return table;
}
