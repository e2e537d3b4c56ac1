#include "cli/daemon.h"

#include "cli/admin.h"
#include "cli/logs.h"
#include "cli/reset.h"
#include "cli/screen.h"
#include "cli/send.h"
#include "cli/status.h"
#include "core/file.h"
#include "core/guard.h"
#include "core/version.h"
#include "history/layout.h"
#include "job/credential.h"
#include "mcp/directory.h"
#include "net/trust.h"
#include "process/master.h"
#include "process/process.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

static const char usage[] =
    "usage: tightbeam-daemon start                          serve the socket\n"
    "       tightbeam-daemon send [--image FILE]... MESSAGE  write to the agent, and show its "
    "reply\n"
    "       tightbeam-daemon logs                           print the conversation's log\n"
    "       tightbeam-daemon check                          check the credential directories\n"
    "       tightbeam-daemon status [--json]                show workers, queues and tokens\n"
    "       tightbeam-daemon reset                          start the history afresh\n"
    "       tightbeam-daemon version\n"
    "TIGHTBEAM_PREFIX goes before each of its paths. See tightbeam-daemon(8).\n";

/* ---- check ---- */

static bool check_credential(const tb_conf_t *conf, tb_warnings_t *warnings, tb_err_t *err) {
    const char *dir = conf->models[0].launch.secret_dir;
    tb_guard_memory();
    tb_pool_t *pool = tb_pool_new();
    tb_credential_t credential;
    bool ok = tb_credential_read(pool, dir, &(tb_assignment_t){0}, &credential, warnings, err);
    if (ok) {
        tb_credential_wipe(&credential);
        tb_trust_t *trust = tb_trust_new(credential.extra_ca, err);
        ok = trust || tb_fail(err, "%s/ca.crt: %s", dir, err->text);
        tb_trust_free(trust);
    }
    tb_pool_free(pool);
    return ok;
}

static void print_check_result(void *failed, const char *dir, const tb_warnings_t *warnings,
                               const char *error) {
    tb_screen_line("%s", dir);
    tb_str_t rest = tb_buf_str(&warnings->lines);
    for (tb_str_t warning; tb_str_next_line(&rest, &warning);)
        fprintf(stderr, "  WARN %.*s\n", TB_FMT(warning));
    if (!error) {
        tb_screen_line(warnings->lines.len > 0 ? "  usable, with warnings" : "  ok");
        return;
    }
    tb_buf_t line = {0};
    tb_screen_escape(&line, tb_str(error));
    fprintf(stderr, "  FAIL %.*s\n", TB_FMT(tb_buf_str(&line)));
    tb_buf_free(&line);
    *(bool *)failed = true;
}

static int check(tb_conf_t *conf) {
    tb_warnings_t warnings = {0};
    tb_err_t err;
    bool failed = false;
    const bool ok = check_credential(conf, &warnings, &err);
    print_check_result(&failed, conf->models[0].launch.secret_dir, &warnings, ok ? NULL : err.text);
    tb_buf_free(&warnings.lines);
    tb_mcp_check(conf->sidecar.mcp_dir, print_check_result, &failed);
    free(conf);
    return failed ? tb_screen_fail(&(tb_err_t){"the check failed"}) : 0;
}

/* ---- start ---- */

/* Checks in a child process, so that the key never enters the master's memory. */
static bool credential_passes(const tb_conf_t *conf) {
    const pid_t pid = fork();
    if (pid == 0) {
        tb_warnings_t warnings = {0};
        tb_err_t err;
        const bool ok = check_credential(conf, &warnings, &err);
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

static int start(tb_conf_t *conf) {
    tb_process_ignore_unused_signals();
    if (credential_passes(conf))
        return tb_master_run(TB_CONF_BUILT_IN, conf);
    free(conf);
    return 1;
}

/* ---- logs ---- */

static bool copy_to_stdout(int fd, const char *path, tb_err_t *err) {
    char bytes[64 * TB_KIB];
    for (ssize_t count; (count = read(fd, bytes, sizeof bytes)) != 0;) {
        if (count < 0)
            return tb_fail_errno(err, "cannot read %s", path);
        if (!tb_write_all(STDOUT_FILENO, (tb_str_t){bytes, (size_t)count}))
            return errno == EPIPE || tb_fail_errno(err, "cannot write to stdout");
    }
    return true;
}

/* A pipe or a file gets the log unchanged. A terminal gets it formatted, with control characters
 * escaped. */
static int logs(tb_conf_t *conf) {
    char path[PATH_MAX];
    tb_log_path(path, conf->history.dir, TB_DEFAULT_CONVERSATION);
    free(conf);
    if (isatty(STDOUT_FILENO))
        return tb_logs_main(2, (char *[]){"logs", path, NULL});
    tb_err_t err;
    const int fd = open(path, O_RDONLY | O_CLOEXEC);
    if (fd < 0) {
        tb_err_set_errno(&err, "cannot read %s", path);
        tb_err_set(&err, "%s; it is written from the first turn on", err.text);
    }
    const bool ok = fd >= 0 && copy_to_stdout(fd, path, &err);
    tb_close(fd);
    return ok ? 0 : tb_screen_fail(&err);
}

/* ---- Commands ---- */

static int version(tb_conf_t *conf) {
    free(conf);
    puts(TB_DAEMON_NAME " " TB_VERSION);
    return 0;
}

int tb_daemon_main(int argc, char **argv) {
    static const struct {
        const char *name;
        int (*run)(tb_conf_t *conf); /* For a command with no arguments. Frees `conf`. */
        int (*main)(int argc, char **argv);
    } commands[] = {
        {"start", .run = start},          {"logs", .run = logs},
        {"check", .run = check},          {"version", .run = version},
        {"send", .main = tb_send_main},   {"status", .main = tb_status_main},
        {"reset", .main = tb_reset_main},
    };
    const tb_str_t name = tb_str(argc > 1 ? argv[1] : "");
    tb_admin_set_default_conf(TB_CONF_BUILT_IN);
    for (size_t i = 0; i < TB_COUNT(commands); i++) {
        if (!tb_str_is(name, commands[i].name) || (commands[i].run && argc > 2))
            continue;
        if (commands[i].main)
            return commands[i].main(argc - 1, argv + 1) != 0;
        tb_err_t err;
        tb_conf_t *conf = tb_conf_load(TB_CONF_BUILT_IN, NULL, &err);
        return conf ? commands[i].run(conf) : tb_screen_fail(&err);
    }
    return tb_screen_usage(usage, tb_str_is(name, "-h") || tb_str_is(name, "--help")) != 0;
}
