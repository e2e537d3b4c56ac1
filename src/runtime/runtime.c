#include "runtime/runtime.h"

#include "core/log.h"
#include "core/process.h"
#include "runtime/errand.h"
#include "runtime/shell.h"

#include <signal.h>
#include <stdio.h>
#include <stdlib.h>

#define ERRANDS_MAX 16
#define COUNT_MAX 1000000000
#define ERRAND_OF(each) TB_OWNER(each, tb_errand_t, link)

static struct {
    tb_errand_conf_t conf;
    const tb_persona_t *speaker;
    /* The first is running. There are more only if the daemon has given up on it, as it does after
     * inbox.timeout. */
    tb_list_t errands;
    size_t errand_count;
} runtime;

/* ---- Messages ---- */

static void drop(tb_errand_t *errand) {
    tb_list_remove(&errand->link);
    runtime.errand_count--;
    tb_errand_free(errand);
}

static void on_ended(tb_errand_t *errand) {
    drop(errand);
    tb_link_t *next = tb_list_first(&runtime.errands);
    tb_uplink_set_busy(next != NULL);
    if (next)
        tb_errand_start(ERRAND_OF(next), on_ended);
}

static void on_message(const tb_msg_t *message) {
    if (runtime.errand_count == ERRANDS_MAX) {
        tb_log(TB_WARN, "dropping a message, as %d are unfinished; raise inbox.timeout",
               ERRANDS_MAX);
        return;
    }
    tb_errand_t *errand = tb_errand_new(&runtime.conf, &runtime.speaker, message);
    tb_list_append(&runtime.errands, &errand->link);
    tb_uplink_set_busy(true);
    if (++runtime.errand_count == 1)
        tb_errand_start(errand, on_ended);
    else
        tb_log(TB_INFO, "a message waits for the one before it");
}

/* ---- Flags ---- */

/* Leaves `count` as it is if there is no `text`. */
static bool read_count(const char *flag, const char *text, uint32_t *count, tb_err_t *err) {
    if (!text)
        return true;
    char *end;
    const long long value = strtoll(text, &end, 10);
    *count = (uint32_t)value;
    return (!*end && value >= 1 && value <= COUNT_MAX) ||
           tb_fail(err, "%s takes a whole number from 1 to %d", flag, COUNT_MAX);
}

static bool read_timeout(const char *text, tb_ms_t *timeout, tb_err_t *err) {
    if (!text)
        return true;
    char *end;
    const double seconds = strtod(text, &end);
    if (*end || !(seconds > 0 && seconds <= TB_DAY_SECONDS))
        return tb_fail(err, "--bash-timeout takes a number of seconds, above 0 and up to %d",
                       TB_DAY_SECONDS);
    *timeout = tb_ms_from_seconds(seconds);
    return true;
}

static bool read_flags(const tb_runtime_flags_t *flags, tb_errand_conf_t *conf, tb_err_t *err) {
    if (!flags->tools)
        return tb_fail(err, "--tools is required, as in: tightbeam --tools bash,read_file");
    uint32_t output_max = 30000;
    conf->rounds_max = 100;
    conf->toolbox.bash_timeout = 600 * TB_SECOND;
    const bool ok = read_count("--max-iterations", flags->max_iterations, &conf->rounds_max, err) &&
                    read_count("--max-output-chars", flags->max_output_chars, &output_max, err) &&
                    read_timeout(flags->bash_timeout, &conf->toolbox.bash_timeout, err);
    conf->toolbox.output_max = output_max;
    tb_toolbox_fill(&conf->toolbox, tb_str(flags->tools));
    return ok;
}

/* ---- The process ---- */

static void stop(void *unused) {
    (void)unused;
    tb_loop_stop();
}

static void take_signals(void) {
    tb_loop_on_signal(SIGTERM, stop, NULL);
    tb_loop_on_signal(SIGINT, stop, NULL);
    if (signal(SIGHUP, SIG_IGN) != SIG_IGN) /* As it is under nohup. */
        tb_loop_on_signal(SIGHUP, stop, NULL);
    signal(SIGXFSZ, SIG_IGN); /* So that only the write_file fails. */
}

static void serve(void) {
    runtime.speaker = &runtime.conf.roster.agents[0];
    tb_list_init(&runtime.errands);
    tb_process_restore_files();
    take_signals();
    tb_shells_open();
    tb_uplink_open(&tb_socket_transport, on_message);
    tb_loop_run();
    TB_LIST_EACH (link, &runtime.errands)
        drop(ERRAND_OF(link));
    tb_uplink_close();
    tb_shells_close();
}

int tb_runtime_run(const tb_runtime_flags_t *flags) {
    tb_log_set_name("runtime");
    tb_pool_t *pool = tb_pool_new();
    tb_err_t err;
    const bool ok =
        read_flags(flags, &runtime.conf, &err) && tb_roster_load(pool, &runtime.conf.roster, &err);
    if (ok)
        serve();
    else
        fprintf(stderr, "tightbeam-runtime: %s\n", err.text);
    tb_pool_free(pool);
    return !ok;
}
