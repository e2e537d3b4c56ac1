#include "cli/repair.h"

#include "cli/admin.h"
#include "cli/history_place.h"
#include "cli/screen.h"
#include "core/file.h"
#include "process/lock.h"
#include "store/checkpoints.h"
#include "store/repair.h"
#include "store/verify.h"

#include <getopt.h>
#include <inttypes.h>
#include <stdlib.h>

/* Who records the repair in a checkpoint: the running instance, or else this process. */
typedef struct {
    bool is_needed; /* The log is in a history that has checkpoints. */
    char dir[PATH_MAX], log[TB_LOG_NAME_SIZE];
    tb_history_user_t user;
    tb_history_lock_t *lock;
    tb_checkpoints_t *checkpoints; /* NULL if an instance runs. */
} recorder_t;

/* This comes before any change, so that a repair that cannot be recorded is not made. */
static bool open_recorder(recorder_t *recorder, tb_err_t *err) {
    if (!recorder->is_needed)
        return true;
    recorder->user = tb_lock_history_user(recorder->dir);
    const bool ok = tb_lock_history_is_held(recorder->dir)
                        ? tb_admin_ask_log_worker(recorder->user.pid_file,
                                                  TB_LOG_COMMAND_CHECKPOINT, "", NULL, err)
                        : (recorder->lock = tb_lock_history(recorder->dir, err)) &&
                              (recorder->checkpoints = tb_checkpoints_open(
                                   recorder->dir, recorder->user.signing_key_file, err));
    return ok || tb_fail(err, "the log is unchanged, since its repair could not be recorded: %s",
                         err->text);
}

static bool record(const recorder_t *recorder, tb_err_t *err) {
    if (!recorder->is_needed)
        return true;
    const bool ok =
        recorder->checkpoints
            ? tb_checkpoints_record(recorder->checkpoints, recorder->log, TB_ENTRY_REPAIRED, err)
            : tb_admin_ask_log_worker(recorder->user.pid_file, TB_LOG_COMMAND_REPAIRED,
                                      recorder->log, NULL, err);
    return ok || tb_fail(err, "the repair has not been recorded, so run it again: %s", err->text);
}

static void show_if_about_log(void *count, const tb_finding_t *finding) {
    if (finding->level == TB_FINDING_PROBLEM && finding->log[0]) {
        tb_screen_note("%s: %s", finding->place, finding->text);
        ++*(size_t *)count;
    }
}

/* Shows how a log with a sound chain differs from its checkpoints, and returns whether it does. */
static bool show_differences(const recorder_t *recorder) {
    size_t count = 0;
    tb_reader_t *reader =
        recorder->is_needed ? tb_reader_open_dir(recorder->dir, &(tb_err_t){0}) : NULL;
    if (reader)
        tb_verify(reader, &(tb_verify_options_t){.only_log = recorder->log,
                                                 .found = show_if_about_log,
                                                 .ctx = &count});
    tb_reader_close(reader);
    return count > 0;
}

/* Prints the first TB_PROBLEMS_SHOWN problems, and returns the number of all problems. */
static size_t show_problems(const tb_log_check_t *check, const char *path) {
    size_t count = 0;
    for (size_t i = 0; i < check->count; i++) {
        const char *problem = tb_log_check_problem(check, i);
        if (problem && ++count <= TB_PROBLEMS_SHOWN)
            tb_screen_note("%s:%" PRIu64 ": %s", path, check->lines[i].number, problem);
    }
    if (count > TB_PROBLEMS_SHOWN)
        tb_screen_note("%s: and %zu more", path, count - TB_PROBLEMS_SHOWN);
    return count;
}

static bool accept_sound_log(recorder_t *recorder, const char *path, tb_err_t *err) {
    if (!show_differences(recorder)) {
        tb_screen_line("%s: ok, so it is unchanged", path);
        return true;
    }
    if (!open_recorder(recorder, err) || !record(recorder, err))
        return false;
    tb_screen_line("%s: accepted as it is; a checkpoint records that as a repair", path);
    return true;
}

static bool repair_checked_log(tb_log_check_t *check, int fd, const char *path, bool keep_edits,
                               recorder_t *recorder, tb_err_t *err) {
    if (show_problems(check, path) == 0)
        return accept_sound_log(recorder, path, err);
    for (size_t i = 0; keep_edits && i < check->count; i++)
        if (check->lines[i].damage == TB_LINE_CHANGED)
            check->lines[i].damage = TB_LINE_INTACT;
    size_t set_aside;
    if (!open_recorder(recorder, err) || !tb_repair(check, fd, path, &set_aside, err) ||
        !record(recorder, err))
        return false;
    if (set_aside == 0)
        tb_screen_line("%s: repaired; no line was set aside", path);
    else
        tb_screen_line("%s: repaired; %zu of %zu lines set aside in %s" TB_DAMAGED_SUFFIX, path,
                       set_aside, check->count, path);
    return true;
}

static int repair_file(const char *name, bool keep_edits) {
    char path[PATH_MAX];
    tb_log_check_t check = {0};
    tb_err_t err;
    int fd = -1;
    recorder_t recorder = {0};
    recorder.is_needed = tb_history_of_file(name, recorder.dir, recorder.log);
    const bool ok = (realpath(name, path) || tb_fail_errno(&err, "cannot open %s", name)) &&
                    (fd = tb_repair_open(path, &err)) >= 0 &&
                    tb_log_check_run(&check, fd, path, &err) &&
                    repair_checked_log(&check, fd, path, keep_edits, &recorder, &err);
    tb_log_check_free(&check);
    tb_close(fd);
    tb_checkpoints_close(recorder.checkpoints);
    tb_lock_history_release(recorder.lock);
    return ok ? 0 : tb_screen_fail(&err);
}

int tb_repair_main(int argc, char **argv) {
    static const char usage[] =
        "usage: tightbeam repair [--keep-edits] FILE\n"
        "Moves a log's damaged lines to FILE" TB_DAMAGED_SUFFIX ", and chains the rest afresh.\n"
        "  --keep-edits  keep the lines that were changed, if they can still be read\n";
    static const struct option options[] = {
        {"keep-edits", no_argument, NULL, 'k'}, {"help", no_argument, NULL, 'h'}, {0}};
    bool keep_edits = false;
    int option;
    while ((option = getopt_long(argc, argv, "h", options, NULL)) == 'k')
        keep_edits = true;
    if (option != -1 || optind != argc - 1)
        return tb_screen_usage(usage, option == 'h');
    return repair_file(argv[optind], keep_edits);
}
