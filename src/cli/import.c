#include "cli/import.h"

#include "archive/import.h"
#include "archive/tar_reader.h"
#include "cli/admin.h"
#include "cli/screen.h"
#include "cli/verify.h"
#include "core/file.h"
#include "process/lock.h"
#include "process/process.h"

#include <getopt.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

typedef struct {
    const char *conf_path, *key_path;
    bool allows_damage, restores_erased, as_json;
    tb_import_t import;
    size_t foreign;
} command_t;

static const struct {
    const char *code, *text;
} reasons[] = {
    [TB_PLAN_SAME] = {"same", "it is here already"},
    [TB_PLAN_GONE_ON] = {"gone_on", "it is here already, and has gone on since"},
    [TB_PLAN_SHORTER] = {"shorter", "only its start is here; to take the archive's, erase it and "
                                    "import with --restore-erased"},
    [TB_PLAN_DIFFERENT] = {"different", "another conversation here has that name"},
    [TB_PLAN_ERASED] = {"erased", "it has been erased; --restore-erased brings it back"},
};

/* ---- The report ---- */

static void print_json(const command_t *command) {
    const tb_import_t *import = &command->import;
    tb_buf_t out = {0};
    TB_JSON_DOCUMENT (&out) {
        tb_json_add_uint(&out, "imported", import->imported);
        tb_json_add_optional(&out, "import_id", tb_str(import->id));
        tb_json_add_uint(&out, "spending_sums", import->spending_sums);
        tb_json_add_uint(&out, "foreign_files", command->foreign);
        TB_JSON_IN_ARRAY (&out, "paused")
            for (tb_str_t rest = tb_buf_str(&import->paused), name; tb_str_next_line(&rest, &name);)
                tb_json_add_string(&out, NULL, name);
        TB_JSON_IN_ARRAY (&out, "skipped")
            for (const tb_planned_t *each = import->plan.first; each; each = each->next) {
                if (each->status == TB_PLAN_NEW)
                    continue;
                TB_JSON_IN_OBJECT (&out, NULL) {
                    tb_json_add_string(&out, "client", tb_conversation_id_client(tb_str(each->id)));
                    tb_json_add_string(&out, "conversation",
                                       tb_conversation_id_name(tb_str(each->id)));
                    tb_json_add_cstring(&out, "reason", reasons[each->status].code);
                }
            }
        TB_JSON_IN_ARRAY (&out, "skipped_files")
            for (const tb_skipped_file_t *file = import->skipped_files; file; file = file->next)
                TB_JSON_IN_OBJECT (&out, NULL) {
                    tb_json_add_cstring(&out, "file", file->name);
                    tb_json_add_cstring(&out, "reason", file->reason);
                }
    }
    printf("%.*s\n", TB_FMT(tb_buf_str(&out)));
    tb_buf_free(&out);
}

static void print_text(const command_t *command) {
    const tb_import_t *import = &command->import;
    size_t skipped = 0, present = 0;
    for (const tb_planned_t *each = import->plan.first; each; each = each->next) {
        const bool is_present = each->status == TB_PLAN_SAME || each->status == TB_PLAN_GONE_ON;
        skipped += each->status != TB_PLAN_NEW;
        if (each->status != TB_PLAN_NEW && (!is_present || ++present <= TB_SCREEN_NOTES_MAX))
            tb_screen_line("skipped conversation \"%s\": %s", each->id, reasons[each->status].text);
    }
    if (present > TB_SCREEN_NOTES_MAX)
        tb_screen_line("skipped %zu more that are here already", present - TB_SCREEN_NOTES_MAX);
    for (const tb_skipped_file_t *file = import->skipped_files; file; file = file->next)
        tb_screen_line("skipped %s: %s", file->name, file->reason);
    if (command->foreign > TB_SCREEN_NOTES_MAX)
        tb_screen_line("skipped %zu files that are no part of a history", command->foreign);
    for (tb_str_t rest = tb_buf_str(&import->paused), name; tb_str_next_line(&rest, &name);)
        tb_screen_line("paused client \"%.*s\", as the archive says", TB_FMT(name));
    tb_screen_line("conversations: %zu imported, %zu skipped; sums of spending: %zu raised",
                   import->imported, skipped, import->spending_sums);
    if (import->id[0])
        tb_screen_line("the origin's checkpoints are kept as import %s", import->id);
}

/* ---- The command ---- */

static void on_foreign(void *ctx, const char *path) {
    if (++((command_t *)ctx)->foreign <= TB_SCREEN_NOTES_MAX)
        tb_screen_note("skipped %s, which is no part of a history", path);
}

static bool check(const tb_reader_t *archive, const command_t *command, tb_err_t *err) {
    if (tb_verify_archive(archive, command->key_path))
        return true;
    if (command->allows_damage)
        tb_screen_note("the archive does not verify, and is imported as it is");
    return command->allows_damage ||
           tb_fail(err, "the archive does not verify, so nothing was imported; use another, or "
                        "take it as it is with --allow-damaged");
}

static bool import_into(const char *dir, tb_writer_link_t *writer, command_t *command,
                        tb_err_t *err) {
    const tb_tar_source_t source = {STDIN_FILENO, "stdin", dir, on_foreign, command};
    tb_reader_t *archive = tb_tar_read(&source, err);
    tb_reader_t *history = archive ? tb_reader_open_conf_file(command->conf_path, err) : NULL;
    bool ok = history && check(archive, command, err);
    if (ok &&
        !tb_import_run(&command->import, archive, history, writer, command->restores_erased, err))
        ok = tb_fail(err,
                     "%s (conversations imported so far: %zu; the same import then does the rest)",
                     err->text, command->import.imported);
    tb_reader_close(history);
    tb_reader_close(archive);
    return ok;
}

static int run(command_t *command) {
    signal(SIGXFSZ, SIG_IGN); /* A limit on file sizes is then a failed write. */
    char dir[TB_PATH_SIZE], postgres_file[TB_PATH_SIZE];
    tb_err_t err;
    if (!tb_conf_history_dir(command->conf_path, dir, &err) ||
        !tb_conf_postgres_file(command->conf_path, postgres_file, &err))
        return tb_screen_fail(&err);
    tb_conf_t *conf = NULL;
    tb_writer_link_t *writer = NULL;
    if (postgres_file[0]) /* The directory then has only the temporary copy of the archive. */
        writer =
            tb_dir_make(dir, &err) ? tb_writer_link_to_database(command->conf_path, &err) : NULL;
    else if (tb_lock_history_is_held(dir))
        writer = tb_writer_link_to_instance(command->conf_path, &err);
    else if ((conf = tb_conf_load(command->conf_path, NULL, &err)) && tb_dir_make(dir, &err) &&
             tb_process_become_owner(dir, &err))
        writer = tb_writer_link_to_files(conf, &err);
    const bool ok = writer && import_into(dir, writer, command, &err);
    tb_writer_link_close(writer);
    free(conf);
    if (ok && command->as_json)
        print_json(command);
    else if (ok)
        print_text(command);
    tb_import_free(&command->import);
    return ok ? 0 : tb_screen_fail(&err);
}

int tb_import_main(int argc, char **argv) {
    static const char usage[] =
        "usage: tightbeam import [-c FILE] [--key PUBLIC.pem] [--allow-damaged] "
        "[--restore-erased]\n"
        "                        [--json] < ARCHIVE\n"
        "Verifies a tar archive, and adds it to the history. It overwrites "
        "nothing.\n" TB_ADMIN_CONF_HELP
        "  --key PUBLIC.pem     also check the signatures of the archive's checkpoints\n"
        "  --allow-damaged      take an archive that does not verify\n"
        "  --restore-erased     also take conversations that have been erased here\n"
        "  --json               for programs; see tightbeam-record(7)\n";
    static const struct option options[] = {
        {"key", required_argument, NULL, 'k'},      {"allow-damaged", no_argument, NULL, 'd'},
        {"restore-erased", no_argument, NULL, 'e'}, {"json", no_argument, NULL, 'j'},
        {"help", no_argument, NULL, 'h'},           {0}};
    command_t command = {.conf_path = TB_CONF_DEFAULT};
    for (int option; (option = getopt_long(argc, argv, "c:h", options, NULL)) != -1;) {
        if (option == 'c')
            command.conf_path = optarg;
        else if (option == 'k')
            command.key_path = optarg;
        else if (option == 'd')
            command.allows_damage = true;
        else if (option == 'e')
            command.restores_erased = true;
        else if (option == 'j')
            command.as_json = true;
        else
            return tb_screen_usage(usage, option == 'h');
    }
    return optind < argc ? tb_screen_usage(usage, false) : run(&command);
}
