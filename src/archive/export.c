#include "archive/export.h"

#include "archive/summary.h"
#include "archive/tar_writer.h"

#include <errno.h>
#include <stdio.h>

/* A file's time is that of the kernel's last tick, or of another machine's clock. */
#define CLOCK_SLACK (2 * TB_SECOND)
#define SEARCH_STEP ((off_t)(64 * TB_KIB))

typedef struct {
    const tb_reader_t *reader;
    const tb_export_t *options;
    tb_export_counts_t *counts;
    tb_log_view_t *checkpoints; /* The history's own or an import's. NULL if there are none. */
    tb_summary_t summary;       /* Of those. */
    tb_summary_t own;           /* Only for an import: of the history's own. */
    tb_tar_writer_t *tar;
} exporting_t;

bool tb_export_wants_log(const tb_export_t *options, const char *log) {
    const tb_str_t id = tb_conversation_of_log(log);
    return (!options->conversation || tb_str_is(id, options->conversation)) &&
           (!options->client || tb_str_is(tb_conversation_id_client(id), options->client));
}

static bool is_whole(const tb_export_t *options) {
    return !options->client && !options->conversation && !options->import;
}

static bool is_wanted(void *ctx, const char *log) {
    const exporting_t *export = ctx;
    if (!tb_export_wants_log(export->options, log))
        return false;
    const tb_log_summary_t *here = tb_summary_find(&export->own, log);
    return !export->options->import ||
           (here && here->was_imported && tb_summary_find(&export->summary, log));
}

/* ---- The checkpoints ---- */

static bool open_checkpoints(exporting_t *export, tb_err_t *err) {
    const char *import = export->options->import;
    char name[PATH_MAX] = TB_CHECKPOINTS_FILE;
    if (import)
        snprintf(name, sizeof name, TB_IMPORTS_DIR "/%s" TB_IMPORT_SUFFIX, import);
    export->checkpoints = tb_reader_open_file(export->reader, name, err);
    if (!export->checkpoints && import)
        return tb_fail(err, "%s; give --import the id that \"tightbeam import\" printed",
                       err->text);
    if (!export->checkpoints)
        return errno == ENOENT;
    return tb_summary_read(&export->summary, export->checkpoints, err) &&
           (!import ||
            tb_summary_read_file(&export->own, export->reader, TB_CHECKPOINTS_FILE, err));
}

/* A tar header needs the size, so this runs twice: to measure, and then to write. */
static bool pass_over_extract(exporting_t *export, bool writes, off_t *size, tb_err_t *err) {
    tb_log_view_seek(export->checkpoints, 0, 0);
    tb_buf_t extract = {0};
    tb_line_t line;
    bool ok;
    for (*size = 0; (ok = tb_log_view_next_line(export->checkpoints, &line, err)) &&
                    line.offset < export->summary.size;
         extract.len = 0) {
        tb_checkpoint_extract(&extract, line.text, is_wanted, export);
        *size += (off_t)extract.len;
        if (writes && !(ok = tb_tar_write(export->tar, tb_buf_str(&extract), err)))
            break;
    }
    tb_buf_free(&extract);
    return ok;
}

static bool add_checkpoints(exporting_t *export, tb_err_t *err) {
    if (!export->checkpoints)
        return true;
    off_t size =
        export->options->began ? export->summary.size : tb_log_view_size(export->checkpoints);
    const bool ok =
        is_whole(export->options)
            ? tb_tar_add_view(export->tar, TB_CHECKPOINTS_FILE, export->checkpoints, size, err)
            : pass_over_extract(export, false, &size, err) &&
                  tb_tar_begin_file(export->tar, TB_CHECKPOINTS_EXTRACT_FILE, size,
                                    tb_log_view_changed(export->checkpoints), err) &&
                  pass_over_extract(export, true, &size, err);
    export->counts->files++;
    export->counts->bytes += (uint64_t)size;
    return ok;
}

/* ---- The other files ---- */

/* Shortens `size` to the end of the last whole line. */
static bool drop_open_line(tb_log_view_t *view, off_t *size, tb_err_t *err) {
    tb_buf_t bytes = {0};
    bool ok = true;
    for (const char *newline = NULL; ok && !newline && *size > 0; bytes.len = 0) {
        const off_t start = *size > SEARCH_STEP ? *size - SEARCH_STEP : 0;
        ok = tb_log_view_read(view, start, (size_t)(*size - start), &bytes, err);
        newline = memrchr(bytes.data, '\n', bytes.len);
        *size = start + (newline ? newline + 1 - bytes.data : 0);
    }
    tb_buf_free(&bytes);
    return ok;
}

static bool choose_length(const exporting_t *export, const char *log, tb_log_view_t *view,
                          off_t *size, tb_err_t *err) {
    const tb_export_t *options = export->options;
    const tb_log_summary_t *known = tb_summary_find(&export->summary, log);
    const bool may_grow =
        options->began && tb_log_view_changed(view) > options->began - CLOCK_SLACK;
    if (!may_grow && !options->import)
        return true;
    /* While the log worker catches up, its entry may lack lines from before a crash. */
    if (!options->import &&
        (!known || known->is_erased || export->summary.state == TB_CHECKPOINT_CATCHING_UP))
        return drop_open_line(view, size, err);
    if (known->bytes < *size)
        *size = known->bytes;
    return true;
}

/* A file that has gone since it was listed was erased; check_logs notices if that matters. */
static bool add_file(exporting_t *export, const char *name, const char *log, tb_err_t *err) {
    tb_log_view_t *view = tb_reader_open_file(export->reader, name, err);
    if (!view) {
        if (errno != ENOENT)
            export->options->lacks(export->options->ctx, err->text);
        return true;
    }
    off_t size = tb_log_view_size(view);
    const bool ok = (!log || choose_length(export, log, view, &size, err)) &&
                    tb_tar_add_view(export->tar, name, view, size, err);
    tb_log_view_close(view);
    export->counts->logs += log != NULL;
    export->counts->files++;
    export->counts->bytes += (uint64_t)size;
    return ok;
}

static bool take_file(exporting_t *export, const char *name, tb_err_t *err) {
    const tb_export_t *options = export->options;
    char log[TB_LOG_NAME_SIZE];
    const tb_file_kind_t kind = tb_file_kind(tb_str(name), log);
    if (kind == TB_FILE_FOREIGN && is_whole(options))
        options->foreign(options->ctx, name);
    if (kind == TB_FILE_FOREIGN || kind == TB_FILE_DERIVED || kind == TB_FILE_CHECKPOINTS ||
        !(log[0] ? is_wanted(export, log) : is_whole(options)))
        return true;
    return add_file(export, name, kind == TB_FILE_LOG ? log : NULL, err);
}

static bool add_files(exporting_t *export, tb_err_t *err) {
    tb_log_listing_t *listing = tb_reader_list(export->reader);
    char name[PATH_MAX];
    bool ok = true;
    for (tb_listed_t got;
         ok && (got = tb_log_listing_next_file(listing, name, err)) != TB_LISTED_END;) {
        if (got == TB_LISTED_FAILURE)
            export->options->lacks(export->options->ctx, err->text);
        else
            ok = take_file(export, name, err);
    }
    tb_log_listing_close(listing);
    return ok;
}

/* ---- Before and after ---- */

static bool check_has_logs(exporting_t *export, tb_err_t *err) {
    if (is_whole(export->options))
        return true;
    tb_log_listing_t *listing = tb_reader_list(export->reader);
    tb_log_info_t info;
    tb_listed_t got;
    while ((got = tb_log_listing_next(listing, &info, err)) != TB_LISTED_END &&
           (got == TB_LISTED_FAILURE || !is_wanted(export, info.name)))
        continue;
    tb_log_listing_close(listing);
    return got == TB_LISTED_LOG ||
           tb_fail(err, "%s has no such conversation; \"tightbeam conversations\" lists them",
                   tb_reader_place(export->reader));
}

/* A log that was erased, repaired or reset since the archive's checkpoints may not fit them. */
static bool check_logs(exporting_t *export, tb_err_t *err) {
    if (!export->options->began || !export->checkpoints || export->options->import ||
        tb_log_view_refresh(export->checkpoints) != TB_VIEW_GROWN)
        return true;
    tb_summary_t later = {.size = export->summary.size};
    bool ok = tb_summary_read(&later, export->checkpoints, err);
    for (const tb_log_summary_t *log = later.first; ok && log; log = log->next)
        if (log->has_started_afresh && is_wanted(export, log->log) &&
            tb_summary_find(&export->summary, log->log))
            ok = tb_fail(err, "conversation \"%s\" was erased or replaced meanwhile; export again",
                         log->log);
    tb_summary_free(&later);
    return ok;
}

bool tb_export_run(const tb_reader_t *reader, const tb_export_t *options,
                   tb_export_counts_t *counts, tb_err_t *err) {
    exporting_t export = {reader, options, .counts = counts};
    const bool ok = open_checkpoints(&export, err) && check_has_logs(&export, err) &&
                    (export.tar = tb_tar_writer_open(options->fd, err)) &&
                    add_checkpoints(&export, err) && add_files(&export, err) &&
                    check_logs(&export, err) && tb_tar_finish(export.tar, err);
    if (export.tar)
        tb_tar_writer_close(export.tar);
    tb_summary_free(&export.summary);
    tb_summary_free(&export.own);
    tb_log_view_close(export.checkpoints);
    return ok;
}
