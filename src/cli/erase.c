#include "cli/erase.h"

#include "cli/admin.h"
#include "cli/screen.h"
#include "core/file.h"
#include "core/log.h"
#include "process/control.h"
#include "process/lock.h"
#include "query/command.h"
#include "store/eraser.h"
#include "store/importer.h"
#include "store/postgres/eraser.h"

#include <getopt.h>
#include <stdlib.h>

typedef struct {
    const char *conf_path, *client, *name;
    bool as_json;
    tb_erasure_target_t target;
} options_t;

/* ---- Erasing ---- */

static bool ask_instance(const options_t *options, tb_err_t *err) {
    char pid_file[TB_PATH_SIZE];
    const tb_ipc_msg_t command = {TB_IPC_ERASE, .body = tb_str(options->target.id)};
    return tb_conf_pid_file(options->conf_path, pid_file, err) &&
           tb_admin_check_responsive(pid_file, err) &&
           tb_control_send_command(pid_file, &command, TB_CONTROL_WAIT_MAX, NULL, err);
}

static bool erase_locked(const options_t *options, const tb_conf_t *conf, tb_err_t *err) {
    const char *dir = conf->history.dir;
    tb_inbox_db_t *inbox = tb_inbox_db_new(dir);
    tb_eraser_t eraser = {dir,
                          .is_sidecar = conf->mode == TB_MODE_SIDECAR,
                          .has_no_engine = true,
                          .checkpoints =
                              tb_checkpoints_open(dir, conf->history.signing_key_file, err),
                          .answers = tb_answers_new(dir, NULL),
                          .inbox = &inbox};
    const bool ok =
        eraser.checkpoints && tb_eraser_erase(&eraser, TB_ERASE_IF_KNOWN, &options->target, 1, err);
    tb_erasure_plan_free(&eraser.plan);
    tb_checkpoints_close(eraser.checkpoints);
    tb_answers_free(eraser.answers);
    tb_inbox_db_free(inbox);
    return ok;
}

static bool erase_in_database(const options_t *options, tb_err_t *err) {
    tb_pg_command_t *command = tb_pg_command_open(options->conf_path, err);
    const bool ok = command && tb_pg_erase(command, options->target.id, err);
    tb_pg_command_close(command);
    return ok;
}

static bool erase(const options_t *options, tb_err_t *err) {
    char dir[TB_PATH_SIZE], postgres_file[TB_PATH_SIZE];
    if (!tb_conf_history_dir(options->conf_path, dir, err) ||
        !tb_conf_postgres_file(options->conf_path, postgres_file, err))
        return false;
    if (postgres_file[0])
        return erase_in_database(options, err);
    if (tb_lock_history_is_held(dir))
        return ask_instance(options, err);
    tb_conf_t *conf = tb_conf_load(options->conf_path, NULL, err);
    tb_history_lock_t *lock = conf ? tb_lock_history(dir, err) : NULL;
    if (lock)
        tb_importer_clean_up(dir); /* What a killed import has left may be of this conversation. */
    const bool ok = lock && erase_locked(options, conf, err);
    tb_lock_history_release(lock);
    free(conf);
    return ok;
}

/* ---- The index ---- */

static const tb_json_t *ask_index(tb_pool_t *pool, const char *name, const options_t *options,
                                  tb_str_t after, tb_err_t *err) {
    tb_buf_t request = {0};
    TB_JSON_DOCUMENT (&request) {
        tb_json_add_cstring(&request, "request", name);
        tb_json_add_cstring(&request, "client", options->client);
        tb_json_add_cstring(&request, "conversation", options->name);
        tb_json_add_optional(&request, "after", after);
    }
    const tb_json_t *answer = tb_query_command_ask(pool, tb_buf_str(&request), err);
    tb_buf_free(&request);
    return answer;
}

/* Adds the forks to an open array. False if there may be others. */
static bool put_forks(tb_buf_t *out, tb_pool_t *pool, const options_t *options, tb_err_t *err) {
    bool is_complete = true;
    tb_str_t after = {0};
    do {
        const tb_json_t *page = ask_index(pool, "forks", options, after, err);
        if (!page)
            return false;
        TB_JSON_EACH_ITEM (fork, tb_json_get(page, "forks")) {
            TB_JSON_IN_OBJECT (out, NULL) {
                tb_json_add_string(out, "client", tb_json_get_string(fork, "client"));
                tb_json_add_string(out, "conversation", tb_json_get_string(fork, "conversation"));
            }
        }
        if (!tb_json_get_bool(page, "complete"))
            is_complete = tb_fail(err, "%.*s", TB_FMT(tb_json_get_string(page, "note")));
        after = tb_json_get_string(page, "next");
    } while (after.len > 0);
    return is_complete;
}

/* ---- The report ---- */

/* If `forks_complete` is false in the report, `err` says why. */
static const tb_json_t *make_report(tb_pool_t *pool, const options_t *options, tb_err_t *err) {
    tb_buf_t json = {0};
    bool has_all_forks = false;
    TB_JSON_DOCUMENT (&json) {
        tb_json_add_cstring(&json, "client", options->client);
        tb_json_add_cstring(&json, "conversation", options->name);
        TB_JSON_IN_ARRAY (&json, "forks")
            has_all_forks = put_forks(&json, pool, options, err);
        tb_json_add_bool(&json, "forks_complete", has_all_forks);
    }
    const tb_str_t text = tb_pool_copy(pool, tb_buf_str(&json));
    tb_buf_free(&json);
    return tb_json_read_stored(pool, text, TB_JSON_DEPTH_MAX, &(tb_err_t){0});
}

static void print_text(const options_t *options, const tb_json_t *forks) {
    tb_screen_line("conversation \"%s\" is erased", options->target.id);
    if (tb_json_item_count(forks) > 0)
        tb_screen_line(
            "These conversations hold parts of it, and remain until you erase them too:");
    TB_JSON_EACH_ITEM (fork, forks)
        tb_screen_line("  --client %.*s --conversation %.*s",
                       TB_FMT(tb_json_get_string(fork, "client")),
                       TB_FMT(tb_json_get_string(fork, "conversation")));
}

/* ---- The command ---- */

/* The forks are found by the conversation's answers, and so before it is erased. An index that
 * fails does not keep the logs from being erased. */
static int erase_and_report(const options_t *options, tb_pool_t *pool) {
    tb_err_t err, forks_err;
    const bool is_open = tb_query_command_open(options->conf_path, &err);
    const tb_json_t *report = is_open ? make_report(pool, options, &forks_err) : NULL;
    if (!is_open || !erase(options, &err)) {
        tb_screen_note("cannot erase conversation \"%s\": %s", options->target.id, err.text);
        return 1;
    }
    const bool is_purged = ask_index(pool, "purge", options, TB_STR(""), &err) != NULL;
    if (!tb_json_get_bool(report, "forks_complete"))
        tb_screen_note("the list of its forks may be incomplete: %s", forks_err.text);
    if (options->as_json)
        tb_screen_line("%.*s", TB_FMT(tb_json_span(report)));
    else
        print_text(options, tb_json_get(report, "forks"));
    if (!is_purged)
        tb_screen_note("the index may still have its text: %s; run this again", err.text);
    return is_purged ? 0 : 1;
}

int tb_erase_run(int argc, char **argv, const char *conf_path, const char *usage) {
    static const struct option long_options[] = {{"conversation", required_argument, NULL, 'n'},
                                                 {"client", required_argument, NULL, 'l'},
                                                 {"json", no_argument, NULL, 'j'},
                                                 {"help", no_argument, NULL, 'h'},
                                                 {0}};
    options_t options = {conf_path, .client = TB_DEFAULT_CLIENT};
    size_t names = 0;
    for (int option; (option = getopt_long(argc, argv, "c:h", long_options, NULL)) != -1;) {
        if (option == 'c')
            options.conf_path = optarg;
        else if (option == 'l')
            options.client = optarg;
        else if (option == 'n')
            options.name = optarg;
        else if (option == 'j')
            options.as_json = true;
        else
            return tb_screen_usage(usage, option == 'h');
        names += option == 'n';
    }
    if (optind < argc)
        return tb_screen_usage(usage, false);
    if (!options.name || names > 1) {
        tb_screen_note("name exactly one conversation, with --conversation");
        return 2;
    }
    if (!tb_admin_conversation_id(options.target.id, options.client, options.name))
        return 2;
    tb_log_set_level(TB_WARN);
    tb_pool_t *pool = tb_pool_new();
    const int status = erase_and_report(&options, pool);
    tb_query_command_close();
    tb_pool_free(pool);
    return status;
}

int tb_erase_main(int argc, char **argv) {
    static const char usage[] =
        "usage: tightbeam erase [-c FILE] [--client NAME] --conversation NAME [--json]\n"
        "Removes a conversation for good, whether or not the controller runs.\n" TB_ADMIN_CONF_HELP
        "  --client NAME        whose conversation it is (default: " TB_DEFAULT_CLIENT ")\n"
        "  --conversation NAME  the conversation\n"
        "  --json               for programs; see tightbeam-record(7)\n";
    return tb_erase_run(argc, argv, TB_CONF_DEFAULT, usage);
}
