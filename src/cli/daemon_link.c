#include "cli/daemon_link.h"

#include "cli/signals.h"
#include "conf/fixed_paths.h"
#include "core/loop.h"
#include "core/socket.h"

#include <errno.h>
#include <string.h>

static void lose(tb_daemon_link_t *link, const char *cause) {
    tb_daemon_link_close(link);
    link->lost(link->ctx, cause);
}

static void on_frame(void *ctx, tb_str_t frame) {
    tb_daemon_link_t *link = ctx;
    tb_jsonrpc_t message;
    tb_err_t err;
    if (tb_jsonrpc_parse(frame, &message, &err))
        lose(link, "the socket's server speaks no JSON-RPC; check TIGHTBEAM_PREFIX");
    else
        link->message(link->ctx, &message);
    tb_jsonrpc_release(&message);
}

static void on_ended(void *link, tb_frames_end_t how) {
    (void)how;
    lose(link, "the daemon went away before the reply ended; see its log");
}

bool tb_daemon_link_open(tb_daemon_link_t *link, tb_err_t *err) {
    static const tb_frames_handlers_t handlers = {.frame = on_frame, .ended = on_ended};
    const tb_path_t path = tb_fixed_path(TB_SIDECAR_SOCKET);
    const int fd = tb_socket_connect_unix(path.text);
    if (fd < 0) {
        const int cause = errno;
        tb_err_set(err, "cannot connect to %s: %s; run \"tightbeam-daemon start\" as this user",
                   path.text, strerror(cause));
        errno = cause;
        return false;
    }
    link->frames = tb_frames_open(fd, TB_REPLY_FRAME_MAX, &handlers, link);
    return true;
}

void tb_daemon_link_close(tb_daemon_link_t *link) {
    tb_frames_close(link->frames);
    link->frames = NULL;
}

bool tb_daemon_link_read_error(const tb_jsonrpc_t *message, const char *method, tb_buf_t *cause) {
    const bool is_notification = tb_str_is(message->method, "error");
    if (!is_notification && (message->method.len > 0 || tb_json_get(message->json, "result")))
        return false;
    const tb_json_t *error = tb_json_get(message->json, is_notification ? "params" : "error");
    const int32_t code = tb_json_get_int32(error, "code");
    const tb_str_t text = tb_json_get_string(error, "message");
    if (code == TB_JSONRPC_NO_METHOD) {
        tb_buf_printf(cause, "the running daemon is too old to know \"%s\"; upgrade and restart it",
                      method);
        return true;
    }
    if (code > 0) /* JSON-RPC's own codes are negative, and mean nothing to a person. */
        tb_buf_printf(cause, "error %d: ", (int)code);
    tb_buf_add(cause, text.len ? text : TB_STR("the daemon gave an error with no text"));
    return true;
}

tb_str_t tb_daemon_link_read_text(const tb_jsonrpc_t *message) {
    if (!tb_str_is(message->method, "output"))
        return TB_STR("");
    return tb_json_get_string(tb_json_get(tb_json_get(message->json, "params"), "data"), "text");
}

static void on_interrupt(int fd, short what, void *unused) {
    (void)fd, (void)what, (void)unused;
    tb_loop_stop();
}

bool tb_daemon_link_run(void) {
    struct event *interrupt = tb_loop_event(tb_interrupt_fd(), EV_READ, on_interrupt, NULL);
    event_add(interrupt, NULL);
    tb_loop_run();
    event_free(interrupt);
    return !tb_interrupt_take();
}
