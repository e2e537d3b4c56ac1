#include "cli/serve.h"

#include "cli/screen.h"
#include "core/version.h"
#include "job/run.h"
#include "process/control.h"
#include "process/master.h"
#include "process/process.h"
#include "runtime/runtime.h"
#include "store/postgres/connection_string.h"

#include <ctype.h>
#include <getopt.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static const char usage[] =
    "usage: tightbeam [-c FILE] [--idle-timeout SECONDS]  run a controller, or the Job in FILE\n"
    "       tightbeam -t [-c FILE]                        check the file\n"
    "       tightbeam -s reload|quit|stop [-c FILE]       reload; drain and exit; exit at once\n"
    "       tightbeam status [-c FILE] [--json]           show workers, Jobs, queues and tokens\n"
    "       tightbeam client add|pause|resume NAME        make a token; stop a client\n"
    "       tightbeam usage [-c FILE | DIR] [OPTIONS]     show who has spent what (-h has more)\n"
    "       tightbeam conversations [-c FILE | DIR]       list the conversations, newest first\n"
    "       tightbeam search [-c FILE | --dir DIR] TEXT   find messages, tool calls and results\n"
    "       tightbeam reset [-c FILE] [--conversation C]  start a history afresh\n"
    "       tightbeam erase [-c FILE] --conversation C    remove a conversation for good\n"
    "       tightbeam exec [-c FILE] -- COMMAND...        run an agent behind the HTTP API\n"
    "       tightbeam chat [OPTIONS] [TEXT]               talk to a model (chat -h has more)\n"
    "       tightbeam logs [OPTIONS] [PATH]               show a conversation (-h has more)\n"
    "       tightbeam verify [OPTIONS] PATH...            check that a history was not changed\n"
    "       tightbeam checkpoint [-c FILE | DIR]          print the newest checkpoint\n"
    "       tightbeam repair [--keep-edits] FILE          set a log's damaged lines aside\n"
    "       tightbeam export [-c FILE | DIR] > TAR        back up the history (-h has more)\n"
    "       tightbeam import [-c FILE] [OPTIONS] < TAR    add an archive to the history\n"
    "       tightbeam --tools NAME,... [--max-iterations N] [--max-output-chars N]\n"
    "                 [--bash-timeout SECONDS] [--show-calls]\n"
    "                 [--controller ADDR [--token-file FILE] [--tls] [--ca-file FILE]\n"
    "                  [--cert-file FILE --key-file FILE]\n"
    "                  [--one-conversation]]              run the agent of tightbeam-runtime(1)\n"
    "       tightbeam -v | -h                             the version; this help\n"
    "FILE is " TB_CONF_DEFAULT " unless it is given. DIR is a history directory.\n"
    "See tightbeam(8).\n";

typedef struct {
    const char *conf_path, *signal, *idle_timeout;
    bool check;
    tb_runtime_flags_t runtime;
    bool is_runtime, is_server;
} options_t;

static int fail_usage(const char *problem, const char *argument) {
    tb_screen_note("%s \"%s\"", problem, argument);
    return tb_screen_usage(usage, false);
}

static int send_signal(const options_t *options) {
    static const struct {
        const char *name;
        tb_ipc_type_t type;
        tb_ms_t limit;
    } signals[] = {
        {"reload", TB_IPC_RELOAD, 60 * TB_SECOND},
        {"quit", TB_IPC_QUIT, TB_CONTROL_WAIT_MAX},
        {"stop", TB_IPC_STOP, 60 * TB_SECOND},
    };
    for (size_t i = 0; i < TB_COUNT(signals); i++) {
        if (strcmp(options->signal, signals[i].name) != 0)
            continue;
        char pid_file[TB_PATH_SIZE];
        tb_err_t err;
        const tb_ipc_msg_t command = {.type = signals[i].type};
        if (tb_conf_pid_file(options->conf_path, pid_file, &err))
            return tb_control_send_command(pid_file, &command, signals[i].limit, NULL, &err)
                       ? 0
                       : tb_screen_fail(&err);
        if (signals[i].type != TB_IPC_RELOAD)
            tb_err_set(&err, "%s (or send the master SIGTERM)", err.text);
        return tb_screen_fail(&err);
    }
    return fail_usage("-s takes reload, quit or stop, not", options->signal);
}

static bool override_idle_timeout(tb_conf_t *conf, const char *text, tb_err_t *err) {
    if (conf->mode != TB_MODE_JOB)
        return tb_fail(err, "--idle-timeout is for a Job; set the model's idle_timeout instead");
    char *end;
    const double seconds = strtod(text, &end);
    if (end == text || *end || !(seconds >= 0 && seconds <= TB_IDLE_SECONDS_MAX))
        return tb_fail(err, "--idle-timeout takes a number of seconds from 0 (never) to %d",
                       TB_IDLE_SECONDS_MAX);
    conf->job.idle_timeout = tb_ms_from_seconds(seconds);
    return true;
}

static int run(const options_t *options) {
    tb_process_ignore_unused_signals();
    tb_err_t err;
    tb_conf_t *conf = options->check ? tb_conf_load(options->conf_path, NULL, &err)
                                     : tb_conf_load_to_run(options->conf_path, &err);
    int status = 0;
    if (!conf ||
        (options->check && tb_conf_has_database(conf) &&
         !tb_pg_string_check(conf->history.postgres_file, &err)) ||
        (options->idle_timeout && !override_idle_timeout(conf, options->idle_timeout, &err))) {
        status = tb_screen_fail(&err);
    } else if (options->check) {
        printf("%s is ok\n", options->conf_path);
    } else if (conf->mode == TB_MODE_JOB) {
        status = tb_job_run(&conf->job, conf->log_level, -1);
    } else {
        return tb_master_run(options->conf_path, conf);
    }
    free(conf);
    return status;
}

int tb_serve_main(int argc, char **argv) {
    /* The runtime's options have capital letters as their codes. */
    static const struct option long_options[] = {
        {"idle-timeout", required_argument, NULL, 'i'},
        {"tools", required_argument, NULL, 'T'},
        {"max-iterations", required_argument, NULL, 'I'},
        {"max-output-chars", required_argument, NULL, 'O'},
        {"bash-timeout", required_argument, NULL, 'B'},
        {"show-calls", no_argument, NULL, 'W'},
        {"controller", required_argument, NULL, 'A'},
        {"token-file", required_argument, NULL, 'K'},
        {"tls", no_argument, NULL, 'S'},
        {"ca-file", required_argument, NULL, 'R'},
        {"cert-file", required_argument, NULL, 'E'},
        {"key-file", required_argument, NULL, 'Y'},
        {"one-conversation", no_argument, NULL, 'C'},
        {"help", no_argument, NULL, 'h'},
        {"version", no_argument, NULL, 'v'},
        {0},
    };
    options_t options = {.conf_path = TB_CONF_DEFAULT};
    /* `word` is the argument being read. Inside one such as "-tools", optind has not moved on. */
    for (int option, word = optind;
         (option = getopt_long(argc, argv, "+:c:s:tvh", long_options, NULL)) != -1; word = optind) {
        if (isupper(option))
            options.is_runtime = true;
        else
            options.is_server = true;
        switch (option) {
        case 'T':
            if (tb_str_is_one_of(tb_str(optarg), (const char *[]){"-h", "--help", NULL}))
                return tb_screen_usage(usage, true);
            if (optarg[0] == '-')
                return fail_usage("--tools takes the names of tools, not", optarg);
            options.runtime.tools = optarg;
            break;
        case 'I':
            options.runtime.max_iterations = optarg;
            break;
        case 'O':
            options.runtime.max_output_chars = optarg;
            break;
        case 'B':
            options.runtime.bash_timeout = optarg;
            break;
        case 'W':
            options.runtime.show_calls = true;
            break;
        case 'A':
            options.runtime.controller.address = optarg;
            break;
        case 'K':
            options.runtime.controller.token_file = optarg;
            break;
        case 'S':
            options.runtime.controller.tls = true;
            break;
        case 'R':
            options.runtime.controller.ca_file = optarg;
            break;
        case 'E':
            options.runtime.controller.cert_file = optarg;
            break;
        case 'Y':
            options.runtime.controller.key_file = optarg;
            break;
        case 'C':
            options.runtime.one_conversation = true;
            break;
        case 'c':
            options.conf_path = optarg;
            break;
        case 's':
            options.signal = optarg;
            break;
        case 'i':
            options.idle_timeout = optarg;
            break;
        case 't':
            options.check = true;
            break;
        case 'v':
            puts("tightbeam " TB_VERSION);
            return 0;
        case 'h':
            fputs(usage, stdout);
            return 0;
        default:
            return fail_usage(option == ':' ? "a value must follow" : "unknown option", argv[word]);
        }
    }
    if (optind < argc)
        return fail_usage("unknown command", argv[optind]);
    if (options.is_runtime && options.is_server)
        return fail_usage("-c, -s, -t and --idle-timeout cannot go with", "--tools");
    if (options.is_runtime)
        return tb_runtime_run(&options.runtime);
    if (options.signal && options.check)
        return fail_usage("-t cannot go with", "-s");
    return options.signal ? send_signal(&options) : run(&options);
}
