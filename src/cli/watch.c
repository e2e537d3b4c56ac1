#include "cli/watch.h"

#include "cli/daemon_link.h"
#include "cli/screen.h"
#include "cli/signals.h"
#include "core/loop.h"

#include <errno.h>

/* Text that comes before the next try is missed, and a runtime is quick to resume its task. */
#define RETRY_INTERVAL 20

typedef struct {
    tb_daemon_link_t link;
    tb_timer_t *retry;
    tb_screen_t screen;
    bool is_watching;      /* The daemon has accepted the request on this connection. */
    bool has_said_waiting; /* Since it last did. */
    int status;
} watch_t;

static void finish(watch_t *watch, int status) {
    watch->status = status;
    tb_daemon_link_close(&watch->link);
    tb_loop_stop();
}

static void check_write(watch_t *watch, bool is_written) {
    if (is_written)
        return;
    const bool is_expected = errno == EPIPE || errno == EINTR;
    tb_err_t err;
    tb_err_set_errno(&err, "cannot write to stdout");
    finish(watch, is_expected ? 0 : tb_screen_fail(&err));
}

/* The blank line is written only when the next task's text comes. */
static void end_task(watch_t *watch) {
    if (watch->screen.started)
        check_write(watch, tb_screen_end_line(&watch->screen));
    watch->screen.blank_lines = watch->screen.started;
}

static void on_message(void *ctx, const tb_jsonrpc_t *message) {
    watch_t *watch = ctx;
    tb_buf_t cause = {0};
    if (tb_daemon_link_read_error(message, "watch", &cause)) {
        end_task(watch);
        tb_screen_note("%.*s", TB_FMT(tb_buf_str(&cause)));
        if (!watch->is_watching)
            finish(watch, 1);
    } else if (tb_json_get(message->json, "result")) {
        watch->is_watching = true;
        watch->has_said_waiting = false;
        tb_screen_note("watching the agent; Ctrl-C leaves it running");
    } else if (tb_str_is(message->method, "end_turn")) {
        end_task(watch);
    } else {
        check_write(watch, tb_screen_put(&watch->screen, tb_daemon_link_read_text(message)));
    }
    tb_buf_free(&cause);
}

static void wait_for_daemon(void *ctx, const char *cause) {
    watch_t *watch = ctx;
    end_task(watch);
    if (!watch->has_said_waiting)
        tb_screen_note("%s; waiting for it", watch->is_watching ? "the daemon went away" : cause);
    watch->is_watching = false;
    watch->has_said_waiting = true;
    tb_timer_set(watch->retry, RETRY_INTERVAL);
}

static void connect_to_daemon(void *ctx) {
    watch_t *watch = ctx;
    tb_err_t err;
    if (tb_daemon_link_open(&watch->link, &err)) {
        tb_buf_t request = tb_jsonrpc_call(TB_STR("1"), "watch");
        tb_jsonrpc_send(watch->link.frames, &request);
    } else if (errno == ENOENT || errno == ECONNREFUSED || errno == EAGAIN) {
        wait_for_daemon(watch, err.text);
    } else {
        finish(watch, tb_screen_fail(&err));
    }
}

int tb_watch_run(void) {
    watch_t watch = {.link = {.message = on_message, .lost = wait_for_daemon, .ctx = &watch}};
    watch.retry = tb_timer_new(connect_to_daemon, &watch);
    tb_timer_set(watch.retry, 0);
    const bool was_interrupted = !tb_daemon_link_run();
    tb_timer_free(watch.retry);
    tb_daemon_link_close(&watch.link);
    return was_interrupted ? tb_interrupt_end_process() : watch.status;
}
