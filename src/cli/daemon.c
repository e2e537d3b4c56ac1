#include "cli/daemon.h"

#include "cli/cancel.h"
#include "cli/check.h"
#include "cli/erase.h"
#include "cli/logs.h"
#include "cli/reset.h"
#include "cli/screen.h"
#include "cli/send.h"
#include "cli/status.h"
#include "cli/watch.h"
#include "core/version.h"
#include "process/master.h"
#include "process/process.h"

#include <errno.h>
#include <getopt.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

static const char usage[] =
    "usage: tightbeam-daemon start               serve the socket\n"
    "       tightbeam-daemon send [--image FILE]... [--file FILE]... [--] [TEXT]...\n"
    "                                            write to the agent, and show its reply\n"
    "       tightbeam-daemon cancel              stop the running task\n"
    "       tightbeam-daemon watch               show the agent's text as it comes\n"
    "       tightbeam-daemon logs [-f|--follow]  print the log, and go on as it grows\n"
    "       tightbeam-daemon check [--connect]   check the credentials, and list MCP tools\n"
    "       tightbeam-daemon status [--json]     show workers, queues and tokens\n"
    "       tightbeam-daemon reset               stop the task, and start the history afresh\n"
    "       tightbeam-daemon erase --conversation NAME [--json]\n"
    "                                            remove a conversation for good\n"
    "       tightbeam-daemon version\n"
    "send reads stdin if TEXT is - or is left out. Ctrl-C cancels its task.\n"
    "TIGHTBEAM_PREFIX goes before each path. See tightbeam-daemon(8).\n";

/* Prints the reason, and returns NULL, if the environment is wrong. */
static tb_conf_t *load_conf(void) {
    tb_err_t err;
    tb_conf_t *conf = tb_conf_load(TB_CONF_BUILT_IN, NULL, &err);
    if (!conf)
        tb_screen_fail(&err);
    return conf;
}

/* ---- start ---- */

/* Checks in a child process, so that the key never enters the master's memory. */
static bool credential_passes(const tb_conf_t *conf) {
    const pid_t pid = fork();
    if (pid == 0) {
        tb_warnings_t warnings = {0};
        tb_err_t err;
        const bool ok = tb_check_credential(conf, &warnings, &err);
        tb_log_set_name("master");
        tb_warnings_log(&warnings, &(tb_hash_t){0});
        _exit(ok ? 0 : tb_screen_fail(&err));
    }
    int status = 0;
    if (pid < 0 || waitpid(pid, &status, 0) < 0) {
        tb_screen_note("cannot check the credential directory: %s", strerror(errno));
        return false;
    }
    return status == 0;
}

static int start(void) {
    tb_err_t err;
    tb_conf_t *conf = tb_conf_load_to_run(TB_CONF_BUILT_IN, &err);
    if (!conf)
        return tb_screen_fail(&err);
    tb_process_ignore_unused_signals();
    if (credential_passes(conf))
        return tb_master_run(TB_CONF_BUILT_IN, conf);
    free(conf);
    return 1;
}

/* ---- Commands ---- */

static int logs(int argc, char **argv) {
    static const struct option options[] = {
        {"follow", no_argument, NULL, 'f'}, {"help", no_argument, NULL, 'h'}, {0}};
    bool follows = false;
    int option;
    while ((option = getopt_long(argc, argv, "fh", options, NULL)) == 'f')
        follows = true;
    if (option != -1 || optind < argc)
        return tb_screen_usage(usage, option == 'h');
    tb_conf_t *conf = load_conf();
    const int result = conf ? tb_logs_show_default(conf->history.dir, follows) : 1;
    free(conf);
    return result;
}

static int check(int argc, char **argv) {
    static const struct option options[] = {
        {"connect", no_argument, NULL, 'c'}, {"help", no_argument, NULL, 'h'}, {0}};
    bool connects = false;
    int option;
    while ((option = getopt_long(argc, argv, "h", options, NULL)) == 'c')
        connects = true;
    if (option != -1 || optind < argc)
        return tb_screen_usage(usage, option == 'h');
    tb_conf_t *conf = load_conf();
    const int result = conf ? tb_check_directories(conf, connects) : 1;
    free(conf);
    return result;
}

static int send_message(int argc, char **argv) {
    return tb_send_main(argc, argv, usage);
}

static int status(int argc, char **argv) {
    return tb_status_run(argc, argv, TB_CONF_BUILT_IN, usage);
}

static int reset(int argc, char **argv) {
    return tb_reset_run(argc, argv, TB_CONF_BUILT_IN, usage);
}

static int erase(int argc, char **argv) {
    return tb_erase_run(argc, argv, TB_CONF_BUILT_IN, usage);
}

static int version(void) {
    puts(TB_DAEMON_NAME " " TB_VERSION);
    return 0;
}

static int run_without_arguments(int argc, char **argv, int (*run)(void)) {
    static const struct option options[] = {{"help", no_argument, NULL, 'h'}, {0}};
    const int option = getopt_long(argc, argv, "h", options, NULL);
    return option != -1 || optind < argc ? tb_screen_usage(usage, option == 'h') : run();
}

int tb_daemon_main(int argc, char **argv) {
    static const struct {
        const char *name;
        int (*run)(void); /* For a command with no arguments. */
        int (*main)(int argc, char **argv);
    } commands[] = {
        {"start", .run = start},          {"send", .main = send_message},
        {"cancel", .run = tb_cancel_run}, {"watch", .run = tb_watch_run},
        {"logs", .main = logs},           {"check", .main = check},
        {"status", .main = status},       {"reset", .main = reset},
        {"version", .run = version},      {"--version", .run = version},
        {"-v", .run = version},           {"erase", .main = erase},
    };
    const tb_str_t name = tb_str(argc > 1 ? argv[1] : "");
    for (size_t i = 0; i < TB_COUNT(commands); i++) {
        if (!tb_str_is(name, commands[i].name))
            continue;
        argv[1] = "tightbeam"; /* getopt starts its error messages with this name. */
        const int result = commands[i].main
                               ? commands[i].main(argc - 1, argv + 1)
                               : run_without_arguments(argc - 1, argv + 1, commands[i].run);
        return result == 2 ? 1 : result; /* Unlike tightbeam, this has no status for bad usage. */
    }
    return tb_screen_usage(usage, tb_str_is(name, "-h") || tb_str_is(name, "--help")) != 0;
}
