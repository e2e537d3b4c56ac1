#include "cli/send.h"

#include "cli/draft.h"
#include "cli/screen.h"
#include "conf/fixed_paths.h"
#include "core/file.h"
#include "core/loop.h"
#include "core/socket.h"
#include "sidecar/jsonrpc.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

typedef struct {
    tb_draft_t draft;
    tb_frames_t *frames;
    tb_screen_t screen;
    bool has_ended, ok;
} send_t;

/* `cause` is empty after success. */
static void finish(send_t *send, tb_str_t cause) {
    if (send->has_ended)
        return;
    send->has_ended = true;
    send->ok = cause.len == 0;
    tb_screen_end_line(&send->screen);
    if (!send->ok)
        tb_screen_note("%.*s", TB_FMT(cause));
    tb_loop_stop();
}

/* Control characters are escaped only on a terminal. A pipe or a file gets the text unchanged. */
static void show(send_t *send, tb_str_t text) {
    if (isatty(STDOUT_FILENO) ? tb_screen_put(&send->screen, text)
                              : tb_write_all(STDOUT_FILENO, text))
        return;
    tb_err_t err;
    tb_err_set_errno(&err, "cannot write the reply to stdout");
    finish(send, tb_str(err.text));
}

static void on_accepted(send_t *send, const tb_json_t *result) {
    if (tb_str_is(tb_json_get_string(result, "status"), "queued") && isatty(STDERR_FILENO))
        tb_screen_note("the agent is busy, so the message waits its turn");
    for (size_t i = 0; i < send->draft.image_count; i++)
        tb_frames_send(send->frames, send->draft.images[i].data);
    tb_draft_clear(&send->draft);
}

static void on_error(send_t *send, const tb_json_t *error) {
    const tb_str_t message = tb_json_get_string(error, "message");
    /* 0 for JSON-RPC's own codes, which are negative. */
    const uint64_t code = tb_json_get_count(error, "code");
    tb_buf_t cause = {0};
    if (code)
        tb_buf_printf(&cause, "error %d: ", (int)code);
    tb_buf_add(&cause, message.len ? message : TB_STR("the daemon gave an error with no text"));
    finish(send, tb_buf_str(&cause));
    tb_buf_free(&cause);
}

static void handle_message(send_t *send, const tb_jsonrpc_t *message) {
    const tb_json_t *params = tb_json_get(message->json, "params");
    if (tb_json_get(message->json, "result")) {
        on_accepted(send, tb_json_get(message->json, "result"));
    } else if (message->method.len == 0) {
        on_error(send, tb_json_get(message->json, "error"));
    } else if (tb_str_is(message->method, "error")) {
        on_error(send, params);
    } else if (tb_str_is(message->method, "output")) {
        show(send, tb_json_get_string(tb_json_get(params, "data"), "text"));
    } else if (tb_str_is(message->method, "end_turn")) {
        show(send, TB_STR("\n"));
        finish(send, TB_STR(""));
        const tb_str_t warning = tb_json_get_string(params, "warning");
        if (warning.len > 0)
            tb_screen_note("%.*s", TB_FMT(warning));
    }
}

static void on_frame(void *ctx, tb_str_t frame) {
    send_t *send = ctx;
    tb_jsonrpc_t message;
    tb_err_t err;
    if (tb_jsonrpc_parse(frame, &message, &err))
        finish(send, TB_STR("the socket's server speaks no JSON-RPC; check TIGHTBEAM_PREFIX"));
    else if (!send->has_ended)
        handle_message(send, &message);
    tb_jsonrpc_release(&message);
}

static void on_closed(void *send, tb_frames_end_t how) {
    (void)how;
    finish(send, TB_STR("the daemon went away before the reply ended; see its log"));
}

static void announce_image(tb_buf_t *out, const tb_block_t *image, size_t number) {
    char filename[32];
    snprintf(filename, sizeof filename, "image-%zu", number);
    TB_JSON_IN_OBJECT (out, NULL) {
        tb_json_add_cstring(out, "type", "file_incoming");
        tb_json_add_cstring(out, "filename", filename);
        tb_json_add_uint(out, "size", image->data.len);
        tb_json_add_string(out, "mime_type", image->media_type);
    }
}

static void send_request(send_t *send, tb_str_t text) {
    tb_buf_t out = tb_jsonrpc_call(TB_STR("1"), "send");
    TB_JSON_IN_ARRAY (&out, "content") {
        if (text.len > 0) {
            TB_JSON_IN_OBJECT (&out, NULL) {
                tb_json_add_cstring(&out, "type", "text");
                tb_json_add_string(&out, "text", text);
            }
        }
        for (size_t i = 0; i < send->draft.image_count; i++)
            announce_image(&out, &send->draft.images[i], i + 1);
    }
    tb_jsonrpc_send(send->frames, &out);
}

/* Options are recognized only before the text, so that a message may contain words such as
 * "--image". */
static bool read_arguments(int argc, char **argv, tb_draft_t *draft, tb_buf_t *text,
                           tb_err_t *err) {
    int at = 1;
    for (; at + 1 < argc && strcmp(argv[at], "--image") == 0; at += 2)
        if (!tb_draft_attach(draft, argv[at + 1], err))
            return false;
    at += at < argc && strcmp(argv[at], "--") == 0;
    for (; at < argc; at++)
        tb_buf_printf(text, "%s%s", argv[at], at + 1 < argc ? " " : "");
    return text->len > 0 || draft->image_count > 0 ||
           tb_fail(err,
                   "send needs a message, as in: tightbeam-daemon send [--image FILE]... hello");
}

static bool connect_to_daemon(send_t *send, tb_err_t *err) {
    static const tb_frames_handlers_t handlers = {.frame = on_frame, .ended = on_closed};
    const tb_path_t path = tb_fixed_path(TB_SIDECAR_SOCKET);
    const int fd = tb_socket_connect_unix(path.text);
    if (fd < 0)
        return tb_fail(err, "cannot connect to %s: %s; run \"tightbeam-daemon start\" as this user",
                       path.text, strerror(errno));
    send->frames = tb_frames_open(fd, TB_REPLY_FRAME_MAX, &handlers, send);
    return true;
}

int tb_send_main(int argc, char **argv) {
    send_t send = {0};
    tb_buf_t text = {0};
    tb_err_t err;
    if (read_arguments(argc, argv, &send.draft, &text, &err) && connect_to_daemon(&send, &err)) {
        send_request(&send, tb_buf_str(&text));
        tb_loop_run();
    } else {
        tb_screen_note("%s", err.text);
    }
    tb_frames_close(send.frames);
    tb_draft_clear(&send.draft);
    tb_buf_free(&text);
    return !send.ok;
}
