#include "cli/exec.h"

#include "cli/admin.h"
#include "cli/exec_agents.h"
#include "cli/exec_trust.h"
#include "cli/exec_variables.h"
#include "cli/screen.h"

#include <errno.h>
#include <getopt.h>
#include <unistd.h>

/* As in a shell. */
enum { STATUS_CANNOT_RUN = 126, STATUS_NOT_FOUND = 127 };

static int become(char **command) {
    execvp(command[0], command);
    const int cause = errno;
    tb_screen_note("cannot run \"%s\": %s; check its name, its permissions and PATH", command[0],
                   strerror(cause));
    return cause == ENOENT ? STATUS_NOT_FOUND : STATUS_CANNOT_RUN;
}

static int run(tb_pool_t *pool, const char *conf_path, char **command) {
    tb_err_t err;
    tb_exec_instance_t instance;
    if (!tb_exec_instance_find(pool, conf_path, &instance, &err))
        return tb_screen_fail(&err);
    tb_exec_variables_set(pool, &instance);
    if (!tb_exec_trust(pool, &instance, &err) ||
        !tb_exec_agents_redirect(pool, &instance, &command, &err))
        return tb_screen_fail(&err);
    return become(command);
}

int tb_exec_main(int argc, char **argv) {
    static const char usage[] =
        "usage: tightbeam exec [-c FILE] [--] COMMAND [ARGUMENT]...\n"
        "Runs an agent with no vendor's key, and with its calls to models going to the running\n"
        "controller's HTTP API.\n" TB_ADMIN_CONF_HELP;
    static const struct option options[] = {{"help", no_argument, NULL, 'h'}, {0}};
    const char *conf_path = TB_CONF_DEFAULT;
    int option;
    while ((option = getopt_long(argc, argv, "+c:h", options, NULL)) == 'c')
        conf_path = optarg;
    if (option != -1 || optind == argc)
        return tb_screen_usage(usage, option == 'h');
    tb_pool_t *pool = tb_pool_new();
    const int status = run(pool, conf_path, argv + optind);
    tb_pool_free(pool);
    return status;
}
