#include "cli/reset.h"

#include "cli/admin.h"
#include "cli/screen.h"
#include "history/layout.h"
#include "process/control.h"

#include <getopt.h>
#include <stdio.h>

static bool send_reset(const char *pid_file, const char *id, tb_err_t *err) {
    return tb_control_send_command(pid_file, &(tb_ipc_msg_t){TB_IPC_RESET, .body = tb_str(id)},
                                   TB_CONTROL_WAIT_MAX, NULL, err);
}

/* A log that contradicts its checkpoint cannot be loaded, and so cannot take a reset, until the log
 * worker has recorded the loss. What is left of it may then have nothing to reset. */
static bool reset(const char *pid_file, const char *id, bool *was_lost, tb_err_t *err) {
    const bool ok = send_reset(pid_file, id, err);
    tb_buf_t answer = {0};
    *was_lost = tb_admin_ask_log_worker(pid_file, TB_LOG_COMMAND_ACCEPT_LOSS, id, &answer,
                                        &(tb_err_t){0}) &&
                answer.len > 0;
    tb_buf_free(&answer);
    if (ok || !*was_lost)
        return ok;
    return send_reset(pid_file, id, err) || tb_str_has(tb_str(err->text), "has no history") ||
           tb_str_has(tb_str(err->text), "HTTP API");
}

int tb_reset_run(int argc, char **argv, const char *conf_path, const char *usage) {
    static const struct option options[] = {{"conversation", required_argument, NULL, 'n'},
                                            {"client", required_argument, NULL, 'l'},
                                            {"help", no_argument, NULL, 'h'},
                                            {0}};
    const char *name = TB_DEFAULT_CONVERSATION, *client = TB_DEFAULT_CLIENT;
    int option;
    while ((option = getopt_long(argc, argv, "c:h", options, NULL)) == 'c' || option == 'n' ||
           option == 'l') {
        if (option == 'c')
            conf_path = optarg;
        else if (option == 'l')
            client = optarg;
        else
            name = optarg;
    }
    if (option != -1 || optind < argc)
        return tb_screen_usage(usage, option == 'h');
    char id[TB_CONVERSATION_SIZE];
    if (!tb_admin_conversation_id(id, client, name))
        return 2;
    char pid_file[TB_PATH_SIZE];
    tb_err_t err;
    bool was_lost;
    if (!tb_conf_pid_file(conf_path, pid_file, &err) ||
        !tb_admin_check_responsive(pid_file, &err) || !reset(pid_file, id, &was_lost, &err)) {
        tb_screen_note("cannot reset conversation \"%s\": %s", id, err.text);
        return 1;
    }
    printf("conversation \"%s\" starts afresh; %s\n", id,
           was_lost ? "its log had lost lines, which \"tightbeam verify\" goes on reporting"
                    : "its log keeps everything");
    return 0;
}

int tb_reset_main(int argc, char **argv) {
    static const char usage[] =
        "usage: tightbeam reset [-c FILE] [--client NAME] [--conversation NAME]\n"
        "Starts a history afresh, once its running turn is over. The log keeps "
        "everything.\n" TB_ADMIN_CONF_HELP
        "  --client NAME        whose conversation it is (default: " TB_DEFAULT_CLIENT ")\n"
        "  --conversation NAME  the conversation (default: " TB_DEFAULT_CONVERSATION ")\n";
    return tb_reset_run(argc, argv, TB_CONF_DEFAULT, usage);
}
