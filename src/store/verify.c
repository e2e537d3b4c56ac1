#include "core/file.h"
#include "history/files.h"
#include "store/verify_state.h"

#include <fcntl.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

void tb_verifier_report(tb_verifier_t *v, tb_finding_t finding, const char *format, ...) {
    char text[2 * sizeof(tb_err_t)];
    va_list args;
    va_start(args, format);
    vsnprintf(text, sizeof text, format, args);
    va_end(args);
    finding.text = text;
    if (!finding.log)
        finding.log = "";
    v->result.problems += finding.level == TB_FINDING_PROBLEM;
    v->options->found(v->options->ctx, &finding);
}

tb_known_log_t *tb_verifier_need_log(tb_verifier_t *v, const char *name) {
    tb_known_log_t *log = tb_map_get(&v->logs_by_name, name);
    if (log)
        return log;
    log = tb_alloc(sizeof *log);
    tb_str_copy(log->name, sizeof log->name, tb_str(name));
    tb_map_add(&v->logs_by_name, log);
    v->logs = tb_grow(v->logs, v->log_count, &v->log_capacity, sizeof(tb_known_log_t *));
    v->logs[v->log_count++] = log;
    return log;
}

static void report_unreadable(tb_verifier_t *v, const tb_err_t *err) {
    tb_verifier_report(v, (tb_finding_t){TB_FINDING_PROBLEM, "unreadable", .place = ""}, "%s",
                       err->text);
}

/* Frees `check`. `place` is NULL if the file could not be read, and `err` then says why. */
static void report_lone_check(tb_verifier_t *v, tb_log_check_t *check, const char *place,
                              const tb_err_t *err) {
    v->result.logs++;
    if (!place)
        report_unreadable(v, err);
    else if (tb_verifier_report_chain(v, check, (tb_finding_t){.place = place}))
        tb_verifier_report_sound(v, check, (tb_finding_t){.place = place});
    tb_log_check_free(check);
}

tb_verify_result_t tb_verify_lone_file(const char *path, const tb_verify_options_t *options) {
    tb_verifier_t v = {.options = options};
    tb_log_check_t check = {0};
    tb_err_t err;
    const int fd = open(path, O_RDONLY | O_CLOEXEC);
    const bool ok = fd >= 0 ? tb_log_check_run(&check, fd, path, &err)
                            : tb_fail_errno(&err, "cannot read %s", path);
    tb_close(fd);
    report_lone_check(&v, &check, ok ? path : NULL, &err);
    if (ok && (options->key_count > 0 || options->kept_count > 0))
        tb_verifier_report(&v, (tb_finding_t){TB_FINDING_PROBLEM, "no_checkpoints", .place = path},
                           "is in no history that has checkpoints, so nothing proves it");
    return v.result;
}

/* For a file that ends in .ndjson, but has the name of no log. */
static void check_foreign_file(tb_verifier_t *v, const char *name) {
    tb_log_check_t check = {0};
    tb_err_t err;
    tb_log_view_t *view = tb_reader_open_file(v->reader, name, &err);
    const bool ok = view && tb_log_check_view(&check, view, UINT64_MAX, &err);
    report_lone_check(v, &check, ok ? tb_log_view_place(view) : NULL, &err);
    if (ok && v->checkpoints)
        tb_verifier_report(
            v, (tb_finding_t){TB_FINDING_NOTE, "foreign", .place = tb_log_view_place(view)},
            "belongs to no conversation, so no checkpoint covers it");
    tb_log_view_close(view);
}

static void list_logs(tb_verifier_t *v) {
    tb_log_listing_t *listing = tb_reader_list(v->reader);
    char file[PATH_MAX], name[TB_LOG_NAME_SIZE];
    tb_err_t err;
    for (tb_listed_t listed;
         (listed = tb_log_listing_next_file(listing, file, &err)) != TB_LISTED_END;) {
        if (listed == TB_LISTED_FAILURE) {
            report_unreadable(v, &err);
            continue;
        }
        tb_str_t rest = tb_str(file);
        const tb_file_kind_t kind = tb_file_kind(rest, name);
        if (kind == TB_FILE_LOG)
            tb_verifier_need_log(v, name);
        else if (kind == TB_FILE_FOREIGN && !v->options->wants_log &&
                 !tb_str_is(rest, TB_CHECKPOINTS_EXTRACT_FILE) && tb_str_take_end(&rest, ".ndjson"))
            check_foreign_file(v, file);
    }
    tb_log_listing_close(listing);
}

static int compare_logs(const void *a, const void *b) {
    return strcmp((*(tb_known_log_t *const *)a)->name, (*(tb_known_log_t *const *)b)->name);
}

/* Logs that begin meanwhile are added to the array, and are not checked. */
static void check_logs(tb_verifier_t *v) {
    const size_t count = v->log_count;
    if (count > 0)
        qsort((void *)v->logs, count, sizeof(tb_known_log_t *), compare_logs);
    const tb_verify_options_t *options = v->options;
    bool has_waiting = false;
    for (size_t i = 0; i < count; i++) {
        if (options->wants_log && !options->wants_log(options->ctx, v->logs[i]->name))
            continue;
        tb_verifier_check_log(v, v->logs[i], options->write_checkpoint != NULL);
        has_waiting |= v->logs[i]->lines_seen > 0;
    }
    if (!has_waiting || !options->write_checkpoint)
        return;
    const bool is_written = options->write_checkpoint(options->ctx);
    for (size_t i = 0; i < count; i++) {
        if (v->logs[i]->lines_seen == 0)
            continue;
        const tb_newer_lines_t newer = tb_reader_newer_lines(v->reader, v->logs[i]->name);
        /* Checkpoints that have been cut off may have had those lines. */
        v->logs[i]->is_settled =
            newer == TB_NEWER_LINES_UNKNOWN
                ? is_written
                : newer == TB_NEWER_LINES_FOREIGN && v->remembered.seq <= v->chain.seq;
    }
    tb_verifier_read_new_checkpoints(v);
    for (size_t i = 0; i < count; i++)
        if (v->logs[i]->lines_seen > 0)
            tb_verifier_check_log(v, v->logs[i], false);
}

tb_verifier_t *tb_verifier_new(const tb_reader_t *reader, const tb_verify_options_t *options) {
    tb_verifier_t *v = tb_alloc(sizeof *v);
    *v = (tb_verifier_t){.reader = reader,
                         .options = options,
                         .chain = tb_chain_start(),
                         .has_met_kept = tb_alloc((options->kept_count + 1) * sizeof(bool))};
    if (options->write_checkpoint)
        options->write_checkpoint(options->ctx);
    tb_verifier_open_checkpoints(v);
    return v;
}

tb_verify_result_t tb_verifier_finish(tb_verifier_t *v) {
    if (v->options->only_log)
        tb_verifier_need_log(v, v->options->only_log);
    else
        list_logs(v);
    check_logs(v);
    tb_verifier_sum_up_checkpoints(v);
    v->result.newest = v->chain;
    return v->result;
}

void tb_verifier_free(tb_verifier_t *v) {
    tb_map_clear(&v->logs_by_name);
    for (size_t i = 0; i < v->log_count; i++) {
        free(v->logs[i]->claims);
        free(v->logs[i]->events);
        free(v->logs[i]);
    }
    free((void *)v->logs);
    free(v->has_met_kept);
    tb_log_view_close(v->checkpoints);
    free(v);
}

tb_verify_result_t tb_verify(const tb_reader_t *reader, const tb_verify_options_t *options) {
    tb_verifier_t *v = tb_verifier_new(reader, options);
    while (tb_verifier_step(v))
        continue;
    const tb_verify_result_t result = tb_verifier_finish(v);
    tb_verifier_free(v);
    return result;
}
