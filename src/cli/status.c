#include "cli/status.h"

#include "cli/admin.h"
#include "cli/screen.h"
#include "cli/status_tables.h"

#include <errno.h>
#include <getopt.h>
#include <stdio.h>

static bool print_status(const tb_json_t *status, bool as_json, tb_err_t *err) {
    if (as_json) {
        tb_buf_t text = {0};
        tb_json_print_indented(&text, status);
        fwrite(text.data, 1, text.len, stdout);
        tb_buf_free(&text);
    } else {
        tb_status_tables_print(status);
    }
    return (fflush(stdout) == 0 && !ferror(stdout)) || errno == EPIPE ||
           tb_fail_errno(err, "cannot write the status");
}

int tb_status_run(int argc, char **argv, const char *conf_path, const char *usage) {
    static const struct option options[] = {
        {"json", no_argument, NULL, 'j'}, {"help", no_argument, NULL, 'h'}, {0}};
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
    const tb_json_t *status = tb_conf_pid_file(conf_path, pid_file, &err)
                                  ? tb_admin_fetch_status(pool, pid_file, &err)
                                  : NULL;
    const bool ok = status && print_status(status, as_json, &err);
    tb_pool_free(pool);
    if (!ok)
        tb_screen_note("%s", err.text);
    return !ok;
}

int tb_status_main(int argc, char **argv) {
    static const char usage[] = "usage: tightbeam status [-c FILE] [--json]\n"
                                "Shows a running controller's workers, models, Jobs, queues and "
                                "token use.\n" TB_ADMIN_CONF_HELP
                                "  --json               for programs; see tightbeam-status(7)\n";
    return tb_status_run(argc, argv, TB_CONF_DEFAULT, usage);
}
