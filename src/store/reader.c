#include "store/reader.h"

#include "core/file.h"
#include "process/lock.h"
#include "store/history_walk.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

struct tb_reader {
    char dir[TB_PATH_SIZE];
};

struct tb_log_listing {
    const tb_reader_t *reader;
    tb_history_walk_t walk;
};

struct tb_log_view {
    tb_line_reader_t lines;
    struct stat status;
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

tb_reader_t *tb_reader_open(const tb_conf_t *conf, tb_err_t *err) {
    return tb_reader_open_dir(conf->history.dir, err);
}

tb_reader_t *tb_reader_open_conf_file(const char *conf_path, tb_err_t *err) {
    char dir[TB_PATH_SIZE];
    if (tb_conf_history_dir(conf_path, dir, err))
        return tb_reader_open_dir(dir, err);
    errno = EINVAL;
    return NULL;
}

void tb_reader_close(tb_reader_t *reader) {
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

bool tb_reader_find_log(const tb_reader_t *reader, const char *name, tb_log_info_t *info,
                        tb_err_t *err) {
    char path[PATH_MAX];
    struct stat status;
    if (!find_path(reader, name, path, err))
        return false;
    if (stat(path, &status) != 0)
        return tb_fail_errno(err, "cannot read %s", path);
    *info = (tb_log_info_t){.size = status.st_size, .changed = time_of_change(&status)};
    tb_str_copy(info->name, sizeof info->name, tb_str(name));
    return check_is_file(&status, path, err);
}

tb_log_listing_t *tb_reader_list(const tb_reader_t *reader) {
    tb_log_listing_t *listing = tb_alloc(sizeof *listing);
    listing->reader = reader;
    return listing;
}

tb_listed_t tb_log_listing_next(tb_log_listing_t *listing, tb_log_info_t *info, tb_err_t *err) {
    tb_history_walk_t *walk = &listing->walk;
    for (;;) {
        const char *entry = "";
        char name[TB_LOG_NAME_SIZE];
        const tb_walk_step_t step = tb_history_walk_step(walk, listing->reader->dir, &entry);
        if (step == TB_WALK_END)
            return TB_LISTED_END;
        if (step == TB_WALK_UNREADABLE) {
            tb_err_set_errno(err, "cannot read %s", walk->path);
            return TB_LISTED_FAILURE;
        }
        if (step != TB_WALK_ENTRY || !tb_log_name_of_file(name, tb_str(walk->client),
                                                          walk->is_in_conversations, tb_str(entry)))
            continue;
        if (tb_reader_find_log(listing->reader, name, info, err))
            return TB_LISTED_LOG;
        if (errno != ENOENT) /* Otherwise it has just been erased. */
            return TB_LISTED_FAILURE;
    }
}

void tb_log_listing_close(tb_log_listing_t *listing) {
    if (listing)
        tb_history_walk_clear(&listing->walk);
    free(listing);
}

/* ---- Reading a log, or the checkpoints ---- */

static tb_log_view_t *open_view(const char *path, tb_err_t *err) {
    const size_t size = strlen(path) + 1;
    tb_log_view_t *view = tb_alloc(sizeof *view + size);
    memcpy(view->path, path, size);
    view->lines.path = view->path;
    view->lines.fd = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    if (view->lines.fd < 0 || fstat(view->lines.fd, &view->status) != 0)
        tb_err_set_errno(err, "cannot read %s", path);
    else if (check_is_file(&view->status, path, err))
        return view;
    tb_log_view_close(view);
    return NULL;
}

tb_log_view_t *tb_reader_open_log(const tb_reader_t *reader, const char *name, tb_err_t *err) {
    char path[PATH_MAX];
    return find_path(reader, name, path, err) ? open_view(path, err) : NULL;
}

tb_log_view_t *tb_reader_open_checkpoints(const tb_reader_t *reader, tb_err_t *err) {
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/" TB_CHECKPOINTS_FILE, reader->dir);
    return open_view(path, err);
}

void tb_log_view_close(tb_log_view_t *view) {
    if (!view)
        return;
    const int cause = errno;
    tb_line_reader_free(&view->lines);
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

bool tb_log_view_read(tb_log_view_t *view, off_t offset, size_t len, tb_buf_t *out, tb_err_t *err) {
    char *room = tb_buf_reserve(out, len);
    for (size_t done = 0; done < len;) {
        const ssize_t got = pread(view->lines.fd, room + done, len - done, offset + (off_t)done);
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

/* ---- Spending ---- */

tb_spending_table_t *tb_reader_spending(const tb_reader_t *reader, tb_err_t *err) {
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/" TB_SPENDING_FILE, reader->dir);
    tb_spending_table_t *table = tb_spending_table_new();
    tb_buf_t lines = {0};
    const bool ok = (tb_file_read(path, SIZE_MAX, &lines, err) || errno == ENOENT) &&
                    tb_spending_table_load(table, path, tb_buf_str(&lines), err);
    tb_buf_free(&lines);
    if (!ok) {
        tb_spending_table_free(table);
        return NULL;
    }
    if (!tb_lock_history_is_held(reader->dir))
        tb_spending_table_charge_reservations(table);
    return table;
}
