#include "cli/export.h"

#include "archive/export.h"
#include "cli/admin.h"
#include "cli/history_place.h"
#include "cli/screen.h"
#include "cli/verify.h"
#include "process/lock.h"
#include "store/postgres/reader.h"

#include <errno.h>
#include <getopt.h>
#include <inttypes.h>
#include <stdio.h>
#include <unistd.h>

typedef struct {
    tb_history_place_t place;
    tb_export_t export;
    char conversation[TB_CONVERSATION_SIZE];
    bool as_json;
    tb_export_counts_t counts;
    uint64_t foreign, lacking;
} command_t;

static void on_foreign(void *ctx, const char *path) {
    if (++((command_t *)ctx)->foreign <= TB_SCREEN_NOTES_MAX)
        tb_screen_note("left out %s, which is no part of a history", path);
}

static void on_lacks(void *ctx, const char *cause) {
    ((command_t *)ctx)->lacking++;
    tb_screen_note("%s", cause);
}

static bool find_pid_file(const tb_reader_t *reader, const tb_history_place_t *place,
                          char pid_file[TB_PATH_SIZE], tb_err_t *err) {
    if (!place->dir)
        return tb_conf_pid_file(tb_history_conf_path(place), pid_file, err);
    return tb_reader_find_instance(reader, pid_file) ||
           tb_fail(err,
                   "cannot find the instance that runs on %s; give its configuration file to -c",
                   place->dir);
}

/* Without the pending checkpoint, the archive could lack the last second's turns. */
static bool write_checkpoint(const tb_reader_t *reader, command_t *command, tb_err_t *err) {
    /* A snapshot shows one moment, so its logs are taken whole, even if no replica can be asked. */
    if (tb_pg_reader_connection(reader)) {
        tb_history_ask_for_checkpoint(reader);
        return tb_reader_take_snapshot(reader, err);
    }
    char pid_file[TB_PATH_SIZE];
    if (!tb_lock_history_is_held(tb_reader_place(reader)))
        return true;
    command->export.began = tb_clock_utc();
    const bool ok = find_pid_file(reader, &command->place, pid_file, err) &&
                    tb_admin_ask_log_worker(pid_file, TB_LOG_COMMAND_CHECKPOINT, "", NULL, err);
    return ok || tb_fail(err, "%s; or stop the instance, and export then", err->text);
}

/* Stdout has the archive, so this goes to stderr. */
static void report(const command_t *command, bool is_sound) {
    const tb_export_counts_t *counts = &command->counts;
    if (!command->as_json) {
        if (command->foreign > TB_SCREEN_NOTES_MAX)
            tb_screen_note("left out %" PRIu64 " more such files",
                           command->foreign - TB_SCREEN_NOTES_MAX);
        tb_screen_note("exported %" PRIu64 " %s, %" PRIu64 " bytes in all", counts->logs,
                       counts->logs == 1 ? "log" : "logs", counts->bytes);
        return;
    }
    tb_buf_t json = {0};
    TB_JSON_DOCUMENT (&json) {
        tb_json_add_uint(&json, "logs", counts->logs);
        tb_json_add_uint(&json, "files", counts->files);
        tb_json_add_uint(&json, "bytes", counts->bytes);
        tb_json_add_uint(&json, "foreign_files", command->foreign);
        tb_json_add_bool(&json, "ok", is_sound);
    }
    fprintf(stderr, "%.*s\n", TB_FMT(tb_buf_str(&json)));
    tb_buf_free(&json);
}

static bool export_from(const tb_reader_t *reader, command_t *command, tb_err_t *err) {
    if (!tb_export_run(reader, &command->export, &command->counts, err))
        return false;
    /* A pipe, such as kubectl's, cannot be synced. */
    if (fsync(STDOUT_FILENO) != 0 && errno != EINVAL && errno != EROFS)
        return tb_fail_errno(err, "cannot write the archive");
    const bool is_sound = tb_verify_exported(reader, &command->export) && command->lacking == 0;
    report(command, is_sound);
    return is_sound || tb_fail(err, "the history has the problems above; the archive is finished, "
                                    "and has all that could be read, as it is");
}

static int run(command_t *command) {
    tb_err_t err;
    if (isatty(STDOUT_FILENO)) {
        tb_screen_note("an archive is not for a terminal; add \"> backup.tar\", and run \"kubectl "
                       "exec\" without -t");
        return 2;
    }
    tb_reader_t *reader = tb_history_open(&command->place, &err);
    const bool ok =
        reader && write_checkpoint(reader, command, &err) && export_from(reader, command, &err);
    tb_reader_close(reader);
    return ok ? 0 : tb_screen_fail(&err);
}

static bool check_names(command_t *command, const char *name) {
    const char *client = command->export.client, *import = command->export.import;
    if (!tb_admin_conversation_id(command->conversation, client ? client : TB_DEFAULT_CLIENT,
                                  name ? name : TB_DEFAULT_CONVERSATION))
        return false;
    if (import && (strlen(import) != TB_IMPORT_ID_LEN || !tb_str_is_word(tb_str(import), ""))) {
        tb_screen_note("--import takes the id that \"tightbeam import\" printed, not \"%s\"",
                       import);
        return false;
    }
    if (name)
        command->export.conversation = command->conversation;
    return true;
}

int tb_export_main(int argc, char **argv) {
    static const char usage[] =
        "usage: tightbeam export [-c FILE | DIR] [--client NAME] [--conversation NAME]\n"
        "                        [--import ID] [--json] > ARCHIVE\n"
        "Writes the history to stdout as a tar archive, also while turns run.\n" TB_ADMIN_CONF_HELP
            TB_HISTORY_DIR_HELP "  --client NAME        only this client's conversations\n"
        "  --conversation NAME  only this one, of that client or else of \"" TB_DEFAULT_CLIENT
        "\"\n"
        "  --import ID          only what that import brought, with its origin's checkpoints\n"
        "  --json               end stderr with a summary for programs\n";
    static const struct option options[] = {
        {"client", required_argument, NULL, 'l'}, {"conversation", required_argument, NULL, 'n'},
        {"import", required_argument, NULL, 'i'}, {"json", no_argument, NULL, 'j'},
        {"help", no_argument, NULL, 'h'},         {0}};
    command_t command = {
        .export = {.fd = STDOUT_FILENO, .foreign = on_foreign, .lacks = on_lacks, .ctx = &command}};
    const char *name = NULL;
    for (int option; (option = getopt_long(argc, argv, "c:h", options, NULL)) != -1;) {
        if (option == 'c')
            command.place.conf_path = optarg;
        else if (option == 'l')
            command.export.client = optarg;
        else if (option == 'n')
            name = optarg;
        else if (option == 'i')
            command.export.import = optarg;
        else if (option == 'j')
            command.as_json = true;
        else
            return tb_screen_usage(usage, option == 'h');
    }
    if (!tb_history_take_operands(&command.place, argv + optind))
        return tb_screen_usage(usage, false);
    return check_names(&command, name) ? run(&command) : 2;
}
