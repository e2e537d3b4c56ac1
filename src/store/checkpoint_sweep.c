#include "store/checkpoint_sweep.h"

#include "core/log.h"
#include "store/point_file.h"
#include "store/reader.h"

#include <errno.h>
#include <stdlib.h>

struct tb_sweep {
    const char *dir;
    tb_checkpoints_t *checkpoints;
    bool (*is_loaded)(const char *log);
    tb_reader_t *reader;
    tb_log_listing_t *listing;
    bool has_missed;

    /* The log that is being read, if `file` is not NULL. */
    tb_logfile_t *file;
    tb_log_info_t log;
    tb_checkpoint_entry_t known;
};

tb_sweep_t *tb_sweep_new(const char *dir, tb_checkpoints_t *checkpoints,
                         bool (*is_loaded)(const char *log)) {
    tb_sweep_t *sweep = tb_alloc(sizeof *sweep);
    *sweep = (tb_sweep_t){dir, checkpoints, is_loaded,
                          .reader = tb_reader_open_dir(dir, &(tb_err_t){0})};
    sweep->listing = sweep->reader ? tb_reader_list(sweep->reader) : NULL;
    sweep->has_missed = !sweep->reader;
    return sweep;
}

static void miss(tb_sweep_t *sweep, const tb_err_t *err) {
    tb_log(TB_DEBUG, "while looking for lines without a checkpoint: %s", err->text);
    sweep->has_missed = true;
}

static void begin_log(tb_sweep_t *sweep) {
    tb_err_t err;
    if (!tb_checkpoints_find(sweep->checkpoints, sweep->log.name, &sweep->known, &err)) {
        miss(sweep, &err);
    } else if ((uint64_t)sweep->log.size != sweep->known.tip.bytes) {
        char path[PATH_MAX];
        tb_log_path(path, sweep->dir, sweep->log.name);
        sweep->file = tb_logfile_new_at_point(path, &sweep->known.tip);
    }
}

/* A turn or an erasure may have come between the steps. */
static bool is_untouched(const tb_sweep_t *sweep) {
    tb_checkpoint_entry_t now;
    return !sweep->is_loaded(sweep->log.name) &&
           tb_checkpoints_find(sweep->checkpoints, sweep->log.name, &now, &(tb_err_t){0}) &&
           now.event == sweep->known.event && tb_log_tip_eq(&now.tip, &sweep->known.tip);
}

/* A log that is damaged, or that contradicts its entry, gets no new entry. */
static void read_log(tb_sweep_t *sweep) {
    bool is_torn;
    tb_err_t err;
    const tb_log_status_t status = tb_logfile_inspect(sweep->file, &is_torn, &err);
    if (status == TB_LOG_MORE)
        return;
    const tb_log_tip_t tip = tb_logfile_tip(sweep->file);
    const bool is_newly_torn =
        is_torn && !sweep->known.is_torn && tb_checkpoints_is_catching_up(sweep->checkpoints);
    if (status == TB_LOG_FAILED)
        miss(sweep, &err);
    else if (status == TB_LOG_DONE && (tip.lines > sweep->known.tip.lines || is_newly_torn) &&
             is_untouched(sweep))
        tb_checkpoints_note_unknown_lines(sweep->checkpoints, sweep->log.name, &tip, is_torn);
    tb_logfile_free(sweep->file);
    sweep->file = NULL;
}

bool tb_sweep_step(tb_sweep_t *sweep) {
    if (sweep->file) {
        read_log(sweep);
        return true;
    }
    tb_err_t err;
    const tb_listed_t listed =
        sweep->listing ? tb_log_listing_next(sweep->listing, &sweep->log, &err) : TB_LISTED_END;
    /* EINVAL is for something that is no file, and so has no lines. */
    if (listed == TB_LISTED_FAILURE && errno != EINVAL)
        miss(sweep, &err);
    if (listed == TB_LISTED_LOG && !sweep->is_loaded(sweep->log.name))
        begin_log(sweep);
    return listed != TB_LISTED_END;
}

bool tb_sweep_has_missed(const tb_sweep_t *sweep) {
    return sweep->has_missed;
}

void tb_sweep_free(tb_sweep_t *sweep) {
    if (!sweep)
        return;
    if (sweep->file)
        tb_logfile_free(sweep->file);
    tb_log_listing_close(sweep->listing);
    tb_reader_close(sweep->reader);
    free(sweep);
}
