#include "store/reader.h"

#include "history/files.h"
#include "store/postgres/reader.h"
#include "store/reader_source.h"
#include "store/torn.h"

#include <errno.h>

tb_reader_t *tb_reader_open_conf_file(const char *conf_path, tb_err_t *err) {
    char dir[TB_PATH_SIZE], postgres_file[TB_PATH_SIZE], pid_file[TB_PATH_SIZE];
    if (tb_conf_postgres_file(conf_path, postgres_file, err)) {
        if (postgres_file[0] && tb_conf_pid_file(conf_path, pid_file, err))
            return tb_pg_reader_open(postgres_file, TB_PG_READING_COMMAND, pid_file);
        if (!postgres_file[0] && tb_conf_history_dir(conf_path, dir, err))
            return tb_reader_open_dir(dir, err);
    }
    errno = EINVAL;
    return NULL;
}

void tb_reader_close(tb_reader_t *reader) {
    if (reader)
        reader->source->close(reader);
}

const char *tb_reader_place(const tb_reader_t *reader) {
    return reader->place;
}

bool tb_reader_take_snapshot(const tb_reader_t *reader, tb_err_t *err) {
    return !reader->source->take_snapshot || reader->source->take_snapshot(reader, err);
}

bool tb_reader_find_instance(const tb_reader_t *reader, char pid_file[TB_PATH_SIZE]) {
    return reader->source->find_instance(reader, pid_file);
}

/* ---- Listing the logs ---- */

static bool check_name(const char *name, tb_err_t *err) {
    if (tb_log_name_valid(tb_str(name)))
        return true;
    tb_err_set(err, "no conversation can have the name \"%s\"", name);
    errno = ENOENT;
    return false;
}

bool tb_reader_find_log(const tb_reader_t *reader, const char *name, tb_log_info_t *info,
                        tb_err_t *err) {
    return check_name(name, err) && reader->source->find_log(reader, name, info, err);
}

tb_log_listing_t *tb_reader_list(const tb_reader_t *reader) {
    return reader->source->list(reader);
}

tb_listed_t tb_log_listing_next_file(tb_log_listing_t *listing, char name[PATH_MAX],
                                     tb_err_t *err) {
    return listing->reader->source->next_file(listing, name, err);
}

tb_listed_t tb_log_listing_next(tb_log_listing_t *listing, tb_log_info_t *info, tb_err_t *err) {
    return listing->reader->source->next_log(listing, info, err);
}

void tb_log_listing_close(tb_log_listing_t *listing) {
    if (listing)
        listing->reader->source->close_listing(listing);
}

/* ---- Reading a log, or the checkpoints ---- */

tb_log_view_t *tb_reader_open_log(const tb_reader_t *reader, const char *name, tb_err_t *err) {
    if (!check_name(name, err))
        return NULL;
    char file[TB_FILE_PATH_SIZE];
    tb_file_of_log(file, name);
    return tb_reader_open_file(reader, file, err);
}

tb_log_view_t *tb_reader_open_checkpoints(const tb_reader_t *reader, tb_err_t *err) {
    return tb_reader_open_file(reader, TB_CHECKPOINTS_FILE, err);
}

void tb_log_view_close(tb_log_view_t *view) {
    if (!view)
        return;
    const int cause = errno;
    tb_line_reader_free(&view->lines);
    view->kind->close(view);
    errno = cause;
}

const char *tb_log_view_place(const tb_log_view_t *view) {
    return view->lines.path;
}

off_t tb_log_view_size(const tb_log_view_t *view) {
    return view->size;
}

tb_ms_t tb_log_view_changed(const tb_log_view_t *view) {
    return view->changed;
}

tb_view_change_t tb_log_view_refresh(tb_log_view_t *view) {
    return view->kind->refresh(view);
}

bool tb_log_view_activity(const tb_log_view_t *view, tb_log_activity_t *activity, tb_err_t *err) {
    memset(activity, 0, sizeof *activity);
    return !view->kind->activity || view->kind->activity(view, activity, err);
}

void tb_log_view_seek(tb_log_view_t *view, off_t offset, uint64_t lines_before) {
    tb_line_reader_unread(&view->lines, &(tb_line_t){.offset = offset, .number = lines_before + 1});
}

bool tb_log_view_next_line(tb_log_view_t *view, tb_line_t *line, tb_err_t *err) {
    if (view->lines.offset < view->size)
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
    return view->kind->read(view, offset, len, out, err);
}

bool tb_reader_last_checkpoint(const tb_reader_t *reader, tb_buf_t *line, tb_err_t *err) {
    return reader->source->last_checkpoint(reader, line, err);
}

tb_chain_t tb_reader_newest_checkpoint(const tb_reader_t *reader) {
    return reader->source->newest_checkpoint(reader);
}

tb_newer_lines_t tb_reader_newer_lines(const tb_reader_t *reader, const char *name) {
    return reader->source->newer_lines ? reader->source->newer_lines(reader, name)
                                       : TB_NEWER_LINES_UNKNOWN;
}

/* ---- Everything else ---- */

tb_log_view_t *tb_reader_open_file(const tb_reader_t *reader, const char *name, tb_err_t *err) {
    return reader->source->open_file(reader, name, err);
}

bool tb_reader_read_file(const tb_reader_t *reader, const char *name, size_t max, tb_buf_t *out,
                         tb_err_t *err) {
    tb_log_view_t *view = tb_reader_open_file(reader, name, err);
    if (!view)
        return errno == ENOENT;
    const size_t size = (size_t)view->size;
    const bool ok = size <= max ? tb_log_view_read(view, 0, size, out, err)
                                : tb_fail(err, "%s is larger than the limit of %zu MiB",
                                          view->lines.path, max / TB_MIB);
    tb_log_view_close(view);
    return ok;
}

/* ---- Spending ---- */

tb_spending_table_t *tb_reader_spending(const tb_reader_t *reader, tb_err_t *err) {
    return reader->source->spending(reader, err);
}
