#include "cli/exec.h"

#include "cli/admin.h"
#include "cli/exec_agents.h"
#include "cli/exec_temp.h"
#include "cli/exec_trust.h"
#include "cli/exec_variables.h"
#include "cli/exec_view.h"
#include "cli/screen.h"
#include "isolate/isolate.h"
#include "isolate/programs.h"

#include <fcntl.h>
#include <getopt.h>
#include <unistd.h>

typedef struct {
    tb_exec_request_t request;
    char **command;
    /* The rest is for --isolate. */
    bool has_isolation_flag;
    tb_view_t *view;
    const char **shared_variables; /* Ends with NULL. */
    bool allows_unix_sockets;
} options_t;

static int run_in_place(tb_pool_t *pool, const tb_exec_instance_t *instance, char **command) {
    tb_err_t err;
    tb_exec_variables_set(pool, instance, NULL);
    if (!tb_exec_trust(pool, instance, &err) ||
        !tb_exec_agents_redirect(pool, instance, &command, &err))
        return tb_screen_fail(&err);
    const int status = tb_program_become(command, &err);
    tb_screen_note("%s", err.text);
    return status;
}

static int run_isolated(tb_pool_t *pool, const tb_exec_instance_t *instance,
                        const options_t *options) {
    tb_isolation_t isolation = {.view = options->view,
                                .listen = instance->origin,
                                .api = instance->api,
                                .allows_unix_sockets = options->allows_unix_sockets,
                                .command = options->command};
    tb_exec_view_fill(pool, isolation.view, options->request.conf_path, instance,
                      options->command[0]);
    tb_exec_variables_set(pool, instance, options->shared_variables);
    tb_err_t err;
    if (!tb_exec_agents_redirect(pool, instance, &isolation.command, &err))
        return tb_screen_fail(&err);
    if (tb_exec_temp_dir()) {
        tb_view_add(isolation.view, tb_exec_temp_dir(), TB_VIEW_SYSTEM);
        tb_view_add(isolation.view, tb_exec_temp_dir(), TB_VIEW_PROTECTED);
    }
    const int status = tb_isolate_run(pool, &isolation, &err);
    return status < 0 ? tb_screen_fail(&err) : status;
}

static int run(tb_pool_t *pool, const options_t *options) {
    const bool is_isolated = options->request.is_isolated;
    if (options->has_isolation_flag && !is_isolated) {
        tb_screen_note("--share, --share-read-only, --share-env, --hide and --allow-unix-sockets "
                       "mean nothing without --isolate; add that flag");
        return 2;
    }
    /* If one of these is closed, the command would get one of our own descriptors in its place. */
    for (int fd = STDIN_FILENO; is_isolated && fd <= STDERR_FILENO; fd++)
        if (fcntl(fd, F_GETFD) < 0)
            open("/dev/null", O_RDWR);
    tb_err_t err;
    tb_exec_instance_t instance;
    if (!tb_exec_instance_find(pool, &options->request, &instance, &err))
        return tb_screen_fail(&err);
    return is_isolated ? run_isolated(pool, &instance, options)
                       : run_in_place(pool, &instance, options->command);
}

enum { CLIENT = 256, ISOLATE, SHARE, SHARE_READ_ONLY, SHARE_ENV, HIDE, ALLOW_UNIX_SOCKETS };

/* Returns false for help, and for a mistake. */
static bool take_option(options_t *options, int option) {
    options->has_isolation_flag |= option > ISOLATE;
    if (optarg && !*optarg)
        return false;
    const char **variable = options->shared_variables;
    switch (option) {
    case 'c':
        options->request.conf_path = optarg;
        return true;
    case CLIENT:
        options->request.client = optarg;
        return true;
    case ISOLATE:
        options->request.is_isolated = true;
        return true;
    case SHARE:
        tb_view_add(options->view, optarg, TB_VIEW_WRITABLE);
        return true;
    case SHARE_READ_ONLY:
        tb_view_add(options->view, optarg, TB_VIEW_READABLE);
        return true;
    case HIDE:
        tb_view_add(options->view, optarg, TB_VIEW_HIDDEN);
        return true;
    case SHARE_ENV:
        while (*variable)
            variable++;
        *variable = optarg;
        return !tb_str_has(tb_str(optarg), "=");
    case ALLOW_UNIX_SOCKETS:
        options->allows_unix_sockets = true;
        return true;
    default:
        return false;
    }
}

int tb_exec_main(int argc, char **argv) {
    static const char usage[] =
        "usage: tightbeam exec [OPTION]... [--] COMMAND [ARGUMENT]...\n"
        "Runs an agent with no vendor's key, and with its calls to models going to the running\n"
        "controller's HTTP API.\n" TB_ADMIN_CONF_HELP
        "  --client NAME        run as that client, with a token that ends with the command\n"
        "  --isolate            allow it only the HTTP API and the working directory\n"
        "With --isolate:\n"
        "  --share PATH         let it read and write that path too\n"
        "  --share-read-only PATH\n"
        "  --share-env NAME     pass that variable on; NAME may have a *\n"
        "  --hide PATH          hide that path, although it is in a shared one\n"
        "  --allow-unix-sockets let it use those, also any that are in a shared path\n";
    static const struct option known[] = {
        {"client", required_argument, NULL, CLIENT},
        {"isolate", no_argument, NULL, ISOLATE},
        {"share", required_argument, NULL, SHARE},
        {"share-read-only", required_argument, NULL, SHARE_READ_ONLY},
        {"share-env", required_argument, NULL, SHARE_ENV},
        {"hide", required_argument, NULL, HIDE},
        {"allow-unix-sockets", no_argument, NULL, ALLOW_UNIX_SOCKETS},
        {"help", no_argument, NULL, 'h'},
        {0}};
    tb_pool_t *pool = tb_pool_new();
    options_t options = {.request.conf_path = TB_CONF_DEFAULT,
                         .view = tb_view_new(pool),
                         .shared_variables = TB_NEW(pool, const char *, (size_t)argc)};
    int option;
    while ((option = getopt_long(argc, argv, "+c:h", known, NULL)) != -1 &&
           take_option(&options, option))
        continue;
    options.command = argv + optind;
    const int status = option != -1 || optind == argc ? tb_screen_usage(usage, option == 'h')
                                                      : run(pool, &options);
    tb_pool_free(pool);
    return status;
}
