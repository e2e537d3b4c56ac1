#include "cli/repair.h"

#include "cli/admin.h"
#include "cli/history_place.h"
#include "cli/screen.h"
#include "core/file.h"
#include "history/files.h"
#include "process/lock.h"
#include "store/checkpoints.h"
#include "store/postgres/repair.h"
#include "store/repair.h"
#include "store/verify.h"

#include <getopt.h>
#include <inttypes.h>
#include <stdio.h>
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
static bool show_differences(const tb_reader_t *history, const char *log) {
    size_t count = 0;
    if (history)
        tb_verify(history, &(tb_verify_options_t){
                               .only_log = log, .found = show_if_about_log, .ctx = &count});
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

static void keep_changed_lines(tb_log_check_t *check) {
    for (size_t i = 0; i < check->count; i++)
        if (check->lines[i].damage == TB_LINE_CHANGED)
            check->lines[i].damage = TB_LINE_INTACT;
}

static bool report_unchanged(const char *place) {
    tb_screen_line("%s: ok, so it is unchanged", place);
    return true;
}

static bool report_accepted(const char *place) {
    tb_screen_line("%s: accepted as it is; a checkpoint records that as a repair", place);
    return true;
}

static bool report_repaired(const char *place, size_t set_aside, size_t count) {
    if (set_aside == 0)
        tb_screen_line("%s: repaired; no line was set aside", place);
    else
        tb_screen_line("%s: repaired; %zu of %zu lines set aside in %s" TB_DAMAGED_SUFFIX, place,
                       set_aside, count, place);
    return true;
}

/* ---- A file ---- */

static bool accept_sound_log(recorder_t *recorder, const char *path, tb_err_t *err) {
    tb_reader_t *history =
        recorder->is_needed ? tb_reader_open_dir(recorder->dir, &(tb_err_t){0}) : NULL;
    const bool differs = show_differences(history, recorder->log);
    tb_reader_close(history);
    if (!differs)
        return report_unchanged(path);
    return open_recorder(recorder, err) && record(recorder, err) && report_accepted(path);
}

static bool repair_checked_log(tb_log_check_t *check, int fd, const char *path, bool keep_edits,
                               recorder_t *recorder, tb_err_t *err) {
    if (show_problems(check, path) == 0)
        return accept_sound_log(recorder, path, err);
    if (keep_edits)
        keep_changed_lines(check);
    size_t set_aside;
    return open_recorder(recorder, err) && tb_repair(check, fd, path, &set_aside, err) &&
           record(recorder, err) && report_repaired(path, set_aside, check->count);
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

/* ---- A log in a database ---- */

typedef struct {
    tb_pg_command_t *command;
    const char *log;
    tb_pg_log_version_t version;
    tb_reader_t *history;
    tb_log_view_t *view;
} rows_t;

static bool repair_checked_rows(const rows_t *rows, tb_log_check_t *check, bool keep_edits,
                                tb_err_t *err) {
    const char *place = tb_log_view_place(rows->view);
    const bool is_sound = show_problems(check, place) == 0;
    if (is_sound && !show_differences(rows->history, rows->log))
        return report_unchanged(place);
    if (keep_edits)
        keep_changed_lines(check);
    size_t set_aside;
    return tb_pg_repair(rows->command, rows->log, &rows->version, rows->view,
                        is_sound ? NULL : check, &set_aside, err) &&
           (is_sound ? report_accepted(place) : report_repaired(place, set_aside, check->count));
}

static int repair_rows(const char *conf_path, const char *log, bool keep_edits) {
    tb_err_t err;
    tb_log_check_t check = {0};
    rows_t rows = {tb_pg_command_open(conf_path, &err), .log = log};
    const bool ok = rows.command && tb_pg_log_version(rows.command->pg, log, &rows.version, &err) &&
                    (rows.history = tb_reader_open_conf_file(conf_path, &err)) &&
                    tb_reader_take_snapshot(rows.history, &err) &&
                    (rows.view = tb_reader_open_log(rows.history, log, &err)) &&
                    tb_log_check_view(&check, rows.view, UINT64_MAX, &err) &&
                    repair_checked_rows(&rows, &check, keep_edits, &err);
    tb_log_check_free(&check);
    tb_log_view_close(rows.view);
    tb_reader_close(rows.history);
    tb_pg_command_close(rows.command);
    return ok ? 0 : tb_screen_fail(&err);
}

/* ---- The command ---- */

typedef struct {
    const char *conf_path, *client, *name;
    bool is_routers, keep_edits;
} options_t;

static int repair_conversation(const options_t *options) {
    char id[TB_CONVERSATION_SIZE], log[TB_LOG_NAME_SIZE], path[PATH_MAX];
    if (!tb_admin_conversation_id(id, options->client ? options->client : TB_DEFAULT_CLIENT,
                                  options->name))
        return 2;
    snprintf(log, sizeof log, "%s%s", id, options->is_routers ? TB_ROUTER_SUFFIX : "");
    const char *conf_path = options->conf_path ? options->conf_path : TB_CONF_DEFAULT;
    char dir[TB_PATH_SIZE], postgres_file[TB_PATH_SIZE];
    tb_err_t err;
    if (!tb_conf_history_dir(conf_path, dir, &err) ||
        !tb_conf_postgres_file(conf_path, postgres_file, &err))
        return tb_screen_fail(&err);
    if (postgres_file[0])
        return repair_rows(conf_path, log, options->keep_edits);
    tb_log_path(path, dir, log);
    return repair_file(path, options->keep_edits);
}

int tb_repair_main(int argc, char **argv) {
    static const char usage[] =
        "usage: tightbeam repair [--keep-edits] FILE\n"
        "       tightbeam repair [--keep-edits] [-c FILE] [--client NAME] --conversation NAME\n"
        "                        [--router]\n"
        "Moves a log's damaged lines to FILE" TB_DAMAGED_SUFFIX ", and chains the rest afresh.\n"
        "  --keep-edits         keep the lines that were changed, if they can still be "
        "read\n" TB_ADMIN_CONF_HELP
        "  --client NAME        whose conversation it is (default: " TB_DEFAULT_CLIENT ")\n"
        "  --conversation NAME  the conversation whose log it is, also in a database\n"
        "  --router             the log of the conversation's router\n";
    static const struct option long_options[] = {{"keep-edits", no_argument, NULL, 'k'},
                                                 {"client", required_argument, NULL, 'l'},
                                                 {"conversation", required_argument, NULL, 'n'},
                                                 {"router", no_argument, NULL, 'r'},
                                                 {"help", no_argument, NULL, 'h'},
                                                 {0}};
    options_t options = {0};
    for (int option; (option = getopt_long(argc, argv, "c:h", long_options, NULL)) != -1;) {
        if (option == 'k')
            options.keep_edits = true;
        else if (option == 'c')
            options.conf_path = optarg;
        else if (option == 'l')
            options.client = optarg;
        else if (option == 'n')
            options.name = optarg;
        else if (option == 'r')
            options.is_routers = true;
        else
            return tb_screen_usage(usage, option == 'h');
    }
    if (options.name && optind == argc)
        return repair_conversation(&options);
    if (optind != argc - 1 || options.name || options.conf_path || options.client ||
        options.is_routers)
        return tb_screen_usage(usage, false);
    return repair_file(argv[optind], options.keep_edits);
}
