#include "cli/operate.h"

#include "cli/overview.h"
#include "cli/screen.h"
#include "history/layout.h"
#include "process/control.h"
#include "json/json.h"

#include <errno.h>
#include <getopt.h>
#include <stdio.h>

#define STATUS_LIMIT (10 * TB_SECOND)

#define CONF_HELP "  -c FILE              the controller's file (default: " TB_CONF_DEFAULT ")\n"

static const char *default_conf = TB_CONF_DEFAULT;

void tb_operate_on(const char *conf_path) {
    default_conf = conf_path;
}

/* ---- status ---- */

/* The server's figures of a model or channel join the master's entry, if a reload has left one. */
static void merge_list(const json_t *list, const json_t *stats) {
    for (size_t i = 0; i < json_array_size(list); i++) {
        json_t *item = json_array_get(list, i);
        json_object_update_missing(item, json_object_get(stats, tb_json_text(item, "name").ptr));
    }
}

static void merge(json_t *status, json_t *stats) {
    merge_list(json_object_get(status, "models"), json_object_get(stats, "models"));
    merge_list(json_object_get(status, "channels"), json_object_get(stats, "channels"));
    json_object_update_missing(status, stats);
}

/* Not tb_json_parse, which makes reals of counts. */
static json_t *parse_line(tb_str_t line) {
    return json_loadb(line.ptr, line.len, 0, NULL);
}

/* The caller releases the result. On failure returns NULL and fills `err`. */
static json_t *fetch_status(const char *pid_file, tb_err_t *err) {
    tb_buf_t answer = {0};
    if (!tb_control_ask(pid_file, &(tb_ipc_msg_t){.type = TB_IPC_STATUS}, STATUS_LIMIT, &answer,
                        err))
        return NULL;
    tb_str_t rest = tb_buf_str(&answer), first;
    json_t *status = tb_str_next_line(&rest, &first) ? parse_line(first) : NULL;
    json_t *stats = rest.len > 0 ? parse_line(rest) : json_object();
    if (status && stats) {
        merge(status, stats);
    } else {
        tb_err_set(err, "the master's answer cannot be read; use the version that it runs");
        json_decref(status);
        status = NULL;
    }
    json_decref(stats);
    tb_buf_free(&answer);
    return status;
}

static bool print_status(const json_t *status, bool as_json, tb_err_t *err) {
    if (as_json) {
        /* As ASCII, so that no text can drive a terminal. */
        json_dumpf(status, stdout, JSON_INDENT(2) | JSON_ENSURE_ASCII | JSON_REAL_PRECISION(15));
        putchar('\n');
    } else {
        tb_overview_print(status);
    }
    return (fflush(stdout) == 0 && !ferror(stdout)) || errno == EPIPE ||
           tb_fail_errno(err, "cannot write the status");
}

int tb_status_main(int argc, char **argv) {
    static const char usage[] =
        "usage: tightbeam status [-c FILE] [--json]\n"
        "Shows a running controller's workers, models, Jobs, queues and token use.\n" CONF_HELP
        "  --json               for programs; see tightbeam-status(7)\n";
    static const struct option options[] = {
        {"json", no_argument, NULL, 'j'}, {"help", no_argument, NULL, 'h'}, {0}};
    const char *conf_path = default_conf;
    bool as_json = false;
    int option;
    while ((option = getopt_long(argc, argv, "c:h", options, NULL)) == 'c' || option == 'j') {
        if (option == 'c')
            conf_path = optarg;
        else
            as_json = true;
    }
    if (option != -1 || optind < argc)
        return tb_screen_usage(usage, option == 'h');
    char pid_file[TB_PATH_SIZE];
    tb_err_t err;
    json_t *status =
        tb_conf_pid_file(conf_path, pid_file, &err) ? fetch_status(pid_file, &err) : NULL;
    const bool ok = status && print_status(status, as_json, &err);
    json_decref(status);
    if (!ok)
        tb_screen_note("%s", err.text);
    return !ok;
}

/* ---- reset ---- */

/* A reset may rightly wait for as long as a turn takes. Asking for the status first keeps it from
 * waiting that long for a process that is stuck, and from taking effect when that wakes. */
static bool check_answers(const char *pid_file, tb_err_t *err) {
    json_t *status = fetch_status(pid_file, err);
    const tb_str_t obstacle = tb_json_text(status, "incomplete");
    const bool ok = status && obstacle.len == 0;
    if (obstacle.len > 0)
        tb_err_set(err, "%.*s; see the master's log, and try again", TB_FMT(obstacle));
    json_decref(status);
    return ok;
}

int tb_reset_main(int argc, char **argv) {
    static const char usage[] =
        "usage: tightbeam reset [-c FILE] [--conversation NAME]\n"
        "Starts a history afresh, once its running turn is over. The log keeps "
        "everything.\n" CONF_HELP
        "  --conversation NAME  the conversation (default: " TB_DEFAULT_CONVERSATION ")\n";
    static const struct option options[] = {
        {"conversation", required_argument, NULL, 'n'}, {"help", no_argument, NULL, 'h'}, {0}};
    const char *conf_path = default_conf, *name = TB_DEFAULT_CONVERSATION;
    int option;
    while ((option = getopt_long(argc, argv, "c:h", options, NULL)) == 'c' || option == 'n')
        *(option == 'c' ? &conf_path : &name) = optarg;
    if (option != -1 || optind < argc)
        return tb_screen_usage(usage, option == 'h');
    if (!tb_conversation_name_valid(tb_str(name))) {
        tb_screen_note("--conversation takes 1 to %d of A-Z a-z 0-9 _ -, not \"%s\"",
                       TB_CONVERSATION_SIZE - 1, name);
        return 2;
    }
    char pid_file[TB_PATH_SIZE];
    tb_err_t err;
    if (!tb_conf_pid_file(conf_path, pid_file, &err) || !check_answers(pid_file, &err) ||
        !tb_control_ask(pid_file, &(tb_ipc_msg_t){TB_IPC_RESET, .body = tb_str(name)},
                        TB_CONTROL_WAIT_MAX, NULL, &err)) {
        tb_screen_note("cannot reset conversation \"%s\": %s", name, err.text);
        return 1;
    }
    printf("conversation \"%s\" starts afresh; its log keeps everything\n", name);
    return 0;
}
