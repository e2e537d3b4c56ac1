#include "cli/client.h"

#include "cli/admin.h"
#include "cli/screen.h"
#include "process/control.h"

#include <getopt.h>
#include <stdio.h>

static const char usage[] =
    "usage: tightbeam client add NAME\n"
    "       tightbeam client pause|resume [-c FILE] NAME\n"
    "  add                  makes a token, and prints the setting that holds its hash\n"
    "  pause                cancels the client's turns, and refuses new ones until resume\n"
    "  resume               ends a pause\n" TB_ADMIN_CONF_HELP;

static int add(const char *name) {
    char token[sizeof "tb-" + 2 * sizeof(tb_id_t)];
    snprintf(token, sizeof token, "tb-%s%s", tb_random_id().hex, tb_random_id().hex);
    const tb_hash_t hash = tb_sha256(tb_str(token));
    printf("The token of client \"%s\". It is stored nowhere, so copy it now:\n\n"
           "%s\n\n"
           "Add this to the list \"clients\" in the controller's file, and reload:\n\n"
           "{ name = \"%s\"; token_sha256 = \"%s\"; }\n\n"
           "Or, in Kubernetes, apply this in the controller's namespace:\n\n"
           "apiVersion: tightbeam.dev/v1\n"
           "kind: TightbeamClient\n"
           "metadata:\n"
           "  name: \"%s\"\n"
           "spec:\n"
           "  tokenSha256: [\"%s\"]\n",
           name, token, name, hash.hex, name, hash.hex);
    if (fflush(stdout) == 0 && !ferror(stdout))
        return 0;
    tb_err_t err;
    tb_fail_errno(&err, "cannot write the token");
    return tb_screen_fail(&err);
}

static int send_action(const char *conf_path, tb_client_action_t action, const char *verb,
                       const char *name) {
    tb_client_command_t command = {.action = (uint8_t)action};
    tb_str_copy(command.client, sizeof command.client, tb_str(name));
    char pid_file[TB_PATH_SIZE];
    tb_buf_t answer = {0};
    tb_err_t err;
    const bool ok = tb_conf_pid_file(conf_path, pid_file, &err) &&
                    tb_control_send_command(
                        pid_file, &(tb_ipc_msg_t){TB_IPC_CLIENT, .body = TB_BYTES_OF(command)},
                        TB_CLIENT_COMMAND_LIMIT + 5 * TB_SECOND, &answer, &err);
    if (ok)
        tb_screen_line("%.*s", TB_FMT(tb_buf_str(&answer)));
    else
        tb_screen_note("cannot %s client \"%s\": %s", verb, name, err.text);
    tb_buf_free(&answer);
    return !ok;
}

int tb_client_main(int argc, char **argv) {
    static const struct option options[] = {{"help", no_argument, NULL, 'h'}, {0}};
    const char *conf_path = TB_CONF_DEFAULT;
    int option;
    while ((option = getopt_long(argc, argv, "c:h", options, NULL)) == 'c')
        conf_path = optarg;
    if (option != -1 || argc - optind != 2)
        return tb_screen_usage(usage, option == 'h');
    const char *verb = argv[optind], *name = argv[optind + 1];
    if (!tb_client_name_valid(tb_str(name))) {
        tb_screen_note("a client's name is 1 to %d of a-z 0-9 -, not \"%s\"",
                       TB_CLIENT_NAME_SIZE - 1, name);
        return 2;
    }
    if (strcmp(verb, "add") == 0)
        return add(name);
    if (strcmp(verb, "pause") == 0)
        return send_action(conf_path, TB_CLIENT_PAUSE, verb, name);
    if (strcmp(verb, "resume") == 0)
        return send_action(conf_path, TB_CLIENT_RESUME, verb, name);
    return tb_screen_usage(usage, false);
}
