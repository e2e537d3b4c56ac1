#include "runtime/runtime.h"

#include "core/log.h"
#include "core/log_output.h"
#include "core/utf8.h"
#include "process/process.h"
#include "runtime/shell.h"
#include "runtime/task_queue.h"

#include <signal.h>
#include <stdio.h>
#include <stdlib.h>

#define COUNT_MAX 1000000000

static struct {
    tb_runtime_task_conf_t conf;
    tb_controller_t controller;
    tb_err_t failure; /* Why the runtime stops. Empty while there is no error. */
} runtime;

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

static bool read_flags(const tb_runtime_flags_t *flags, tb_runtime_task_conf_t *conf,
                       tb_err_t *err) {
    if (!flags->tools)
        return tb_fail(err, "--tools is required, as in: tightbeam --tools bash,read_file");
    const tb_controller_t *controller = &flags->controller;
    if (!controller->address &&
        (controller->token_file || controller->tls || controller->ca_file ||
         controller->cert_file || controller->key_file || flags->one_conversation))
        return tb_fail(err, "--token-file, --tls, --ca-file, --cert-file, --key-file and "
                            "--one-conversation need --controller ADDR");
    uint32_t output_max = 30000;
    conf->rounds_max = 100;
    conf->toolbox.bash_timeout = 600 * TB_SECOND;
    const bool ok = read_count("--max-iterations", flags->max_iterations, &conf->rounds_max, err) &&
                    read_count("--max-output-chars", flags->max_output_chars, &output_max, err) &&
                    read_timeout(flags->bash_timeout, &conf->toolbox.bash_timeout, err);
    conf->toolbox.output_max = output_max;
    conf->toolbox.shows_calls = flags->show_calls;
    tb_toolbox_fill(&conf->toolbox, tb_str(flags->tools));
    return ok;
}

/* ---- The process ---- */

static void stop(void *unused) {
    (void)unused;
    tb_loop_stop();
}

static void handle_signals(void) {
    tb_loop_on_signal(SIGTERM, stop, NULL);
    tb_loop_on_signal(SIGINT, stop, NULL);
    if (signal(SIGHUP, SIG_IGN) != SIG_IGN) /* SIGHUP stays ignored under nohup. */
        tb_loop_on_signal(SIGHUP, stop, NULL);
    /* A write past the file size limit must fail the tool call, not kill the runtime. */
    signal(SIGXFSZ, SIG_IGN);
}

static void on_rejected(const char *cause) {
    tb_err_set(&runtime.failure, "%s", cause);
    tb_loop_stop();
}

static const tb_runtime_transport_t *open_transport(const tb_runtime_flags_t *flags,
                                                    tb_err_t *err) {
    runtime.controller = flags->controller;
    if (!runtime.controller.address)
        return &tb_runtime_socket_transport;
    return tb_controller_open(&runtime.controller, err)
               ? tb_runtime_grpc_transport(&runtime.controller, !flags->one_conversation)
               : NULL;
}

static void serve(const tb_runtime_transport_t *transport) {
    static const tb_runtime_client_handlers_t handlers = {.message = tb_task_queue_add,
                                                          .cancel = tb_task_queue_cancel,
                                                          .lost = tb_task_queue_require_reply_to,
                                                          .rejected = on_rejected};
    tb_process_restore_file_limit();
    tb_log_output_start();
    handle_signals();
    tb_shells_open();
    tb_task_queue_open(&runtime.conf);
    tb_runtime_client_open(transport, &handlers);
    tb_loop_run();
    tb_task_queue_close();
    if (!runtime.failure.text[0])
        tb_runtime_client_unsubscribe();
    tb_runtime_client_close();
    tb_shells_close();
}

static void print_failure(void) {
    char line[PIPE_BUF] = "tightbeam-runtime: ";
    size_t len = strlen(line);
    len += tb_utf8_escape(line + len, sizeof line - len - 1, tb_str(runtime.failure.text));
    line[len++] = '\n';
    tb_log_output_write((tb_str_t){line, len});
}

int tb_runtime_run(const tb_runtime_flags_t *flags) {
    tb_log_set_name("runtime");
    tb_err_t err;
    const bool is_ready = read_flags(flags, &runtime.conf, &err) && tb_runtime_agents_load(&err);
    const tb_runtime_transport_t *transport = is_ready ? open_transport(flags, &err) : NULL;
    if (transport)
        serve(transport);
    else
        runtime.failure = err;
    const bool ok = runtime.failure.text[0] == '\0';
    if (!ok)
        print_failure();
    tb_client_close(runtime.controller.client);
    tb_runtime_agents_unload();
    return !ok;
}
