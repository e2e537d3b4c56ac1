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

/* Adds the members of `stats` that `object` lacks. */
static void add_missing(tb_buf_t *out, const tb_json_t *object, const tb_json_t *stats,
                        tb_pool_t *pool) {
    TB_JSON_EACH_MEMBER (member, stats)
        if (!tb_json_get(object, tb_pool_copy(pool, member->key).ptr))
            tb_json_add_member(out, member);
}

/* The server's stats of a model or channel join the master's entry, if a reload has left one. */
static void merge_list(tb_buf_t *out, const tb_json_t *list, const tb_json_t *stats,
                       tb_pool_t *pool) {
    TB_JSON_EACH_ITEM (item, list) {
        const char *name = tb_pool_copy(pool, tb_json_get_string(item, "name")).ptr;
        TB_JSON_IN_OBJECT (out, NULL) {
            TB_JSON_EACH_MEMBER (member, item)
                tb_json_add_member(out, member);
            add_missing(out, item, tb_json_get(stats, name), pool);
        }
    }
}

static tb_str_t merge(tb_pool_t *pool, const tb_json_t *status, const tb_json_t *stats) {
    tb_buf_t out = {0};
    TB_JSON_DOCUMENT (&out) {
        TB_JSON_EACH_MEMBER (member, status) {
            const char *key = tb_pool_copy(pool, member->key).ptr;
            if (tb_str_is(member->key, "models") || tb_str_is(member->key, "channels")) {
                TB_JSON_IN_ARRAY (&out, key)
                    merge_list(&out, member, tb_json_get(stats, key), pool);
            } else {
                tb_json_add_member(&out, member);
            }
        }
        add_missing(&out, status, stats, pool);
    }
    const tb_str_t merged = tb_pool_copy(pool, tb_buf_str(&out));
    tb_buf_free(&out);
    return merged;
}

/* The result lies in `pool`. On failure returns NULL and fills `err`. */
static const tb_json_t *fetch_status(tb_pool_t *pool, const char *pid_file, tb_err_t *err) {
    tb_buf_t answer = {0};
    if (!tb_control_ask(pid_file, &(tb_ipc_msg_t){.type = TB_IPC_STATUS}, STATUS_LIMIT, &answer,
                        err))
        return NULL;
    tb_str_t rest = tb_buf_str(&answer), first;
    const tb_json_t *status =
        tb_str_next_line(&rest, &first) ? tb_json_read(pool, first, err) : NULL;
    const tb_json_t *stats = tb_json_read(pool, rest.len > 0 ? rest : TB_STR("{}"), err);
    status = status && stats ? tb_json_read(pool, merge(pool, status, stats), err) : NULL;
    if (!status)
        tb_err_set(err, "the master's answer cannot be read; use the version that it runs");
    tb_buf_free(&answer);
    return status;
}

static bool print_status(const tb_json_t *status, bool as_json, tb_err_t *err) {
    if (as_json) {
        tb_buf_t text = {0};
        tb_json_print_indented(&text, status);
        fwrite(text.data, 1, text.len, stdout);
        tb_buf_free(&text);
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
    tb_pool_t *pool = tb_pool_new();
    const tb_json_t *status =
        tb_conf_pid_file(conf_path, pid_file, &err) ? fetch_status(pool, pid_file, &err) : NULL;
    const bool ok = status && print_status(status, as_json, &err);
    tb_pool_free(pool);
    if (!ok)
        tb_screen_note("%s", err.text);
    return !ok;
}

/* ---- reset ---- */

/* A reset may rightly wait for as long as a turn takes. Asking for the status first keeps it from
 * waiting that long for a process that is stuck, and from taking effect when that wakes. */
static bool check_answers(const char *pid_file, tb_err_t *err) {
    tb_pool_t *pool = tb_pool_new();
    const tb_json_t *status = fetch_status(pool, pid_file, err);
    const tb_str_t obstacle = tb_json_get_string(status, "incomplete");
    const bool ok = status && obstacle.len == 0;
    if (obstacle.len > 0)
        tb_err_set(err, "%.*s; see the master's log, and try again", TB_FMT(obstacle));
    tb_pool_free(pool);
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
