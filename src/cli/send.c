#include "cli/send.h"

#include "cli/cancel.h"
#include "cli/daemon_link.h"
#include "cli/draft.h"
#include "cli/screen.h"
#include "cli/signals.h"
#include "core/crypto.h"
#include "core/loop.h"
#include "core/utf8.h"

#include <ctype.h>
#include <errno.h>
#include <getopt.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

/* A cancel goes over a connection of its own, so it can overtake the message or its images. It
 * then finds no task, and is sent again. */
#define CANCEL_TRIES 100
#define CANCEL_INTERVAL 50

typedef struct {
    tb_draft_t draft;
    tb_id_t task_id;
    tb_daemon_link_t link;
    tb_screen_t screen;
    bool is_cancelling; /* Nothing more is shown. */
    bool has_ended;     /* The daemon has said that the task is over. */
    bool ok;
} send_t;

/* ---- The reply ---- */

static void stop(send_t *send) {
    tb_daemon_link_close(&send->link);
    if (!send->is_cancelling)
        tb_loop_stop();
}

static void fail(send_t *send, tb_str_t cause) {
    if (!send->is_cancelling) {
        tb_screen_end_line(&send->screen);
        tb_screen_note("%.*s", TB_FMT(cause));
    }
    stop(send);
}

/* Control characters are escaped only on a terminal. A pipe or a file gets the text unchanged. */
static bool show(send_t *send, tb_str_t text) {
    if (send->is_cancelling)
        return false;
    if (isatty(STDOUT_FILENO) ? tb_screen_put(&send->screen, text) : tb_screen_write(text))
        return true;
    if (errno != EINTR) {
        tb_err_t err;
        tb_err_set_errno(&err, "cannot write the reply to stdout");
        fail(send, tb_str(err.text));
    }
    return false;
}

static void on_accepted(send_t *send, const tb_json_t *result) {
    if (tb_str_is(tb_json_get_string(result, "status"), "queued") && isatty(STDERR_FILENO))
        tb_screen_note("the agent is busy, so the message waits its turn");
    for (size_t i = 0; i < send->draft.file_count; i++)
        if (send->draft.files[i].type != TB_TEXT)
            tb_frames_send(send->link.frames, send->draft.files[i].data);
    tb_draft_clear(&send->draft);
}

static void on_end_turn(send_t *send, const tb_json_t *params) {
    send->has_ended = true;
    send->ok = show(send, TB_STR("\n"));
    const tb_str_t warning = tb_json_get_string(params, "warning");
    if (warning.len > 0)
        tb_screen_note("%.*s", TB_FMT(warning));
    stop(send);
}

static void on_message(void *ctx, const tb_jsonrpc_t *message) {
    send_t *send = ctx;
    tb_buf_t cause = {0};
    if (tb_daemon_link_read_error(message, "send", &cause)) {
        send->has_ended = true;
        fail(send, tb_buf_str(&cause));
    } else if (tb_json_get(message->json, "result")) {
        on_accepted(send, tb_json_get(message->json, "result"));
    } else if (tb_str_is(message->method, "end_turn")) {
        on_end_turn(send, tb_json_get(message->json, "params"));
    } else {
        show(send, tb_daemon_link_read_text(message));
    }
    tb_buf_free(&cause);
}

static void on_lost(void *send, const char *cause) {
    fail(send, tb_str(cause));
}

/* ---- Ctrl-C ---- */

static void stop_loop(void *unused) {
    (void)unused;
    tb_loop_stop();
}

/* Returns false after Ctrl-C. */
static bool pause_before_next_try(void) {
    tb_timer_t *timer = tb_timer_new(stop_loop, NULL);
    tb_timer_set(timer, CANCEL_INTERVAL);
    const bool has_elapsed = tb_daemon_link_run();
    tb_timer_free(timer);
    return has_elapsed;
}

static void cancel_own_task(send_t *send) {
    send->is_cancelling = true;
    tb_screen_end_line(&send->screen);
    if (isatty(STDERR_FILENO)) /* A pipe could be full, and hold up the cancel. */
        tb_screen_note("cancelling the task; a second Ctrl-C leaves without waiting");
    tb_err_t err;
    tb_cancel_result_t result = TB_CANCEL_IDLE;
    for (int tries = 0; tries < CANCEL_TRIES && result == TB_CANCEL_IDLE; tries++) {
        if (tries > 0 && (!send->link.frames || !pause_before_next_try()))
            break;
        result = tb_cancel_task(tb_str(send->task_id.hex), &err);
    }
    if (result == TB_CANCEL_DONE)
        tb_screen_note("the task was cancelled");
    else if (result == TB_CANCEL_FAILED)
        tb_screen_note("the task may still be running: %s", err.text);
    else if (result == TB_CANCEL_IDLE && send->has_ended)
        tb_screen_note("the task had already ended");
    else
        tb_screen_note("the task may still be running; \"tightbeam-daemon cancel\" stops it");
}

/* ---- The request ---- */

static void put_text(tb_buf_t *out, tb_str_t text) {
    TB_JSON_IN_OBJECT (out, NULL) {
        tb_json_add_cstring(out, "type", "text");
        tb_json_add_string(out, "text", text);
    }
}

/* A text file goes in the request itself. The others follow it, each in a frame. */
static void announce_file(tb_buf_t *out, const tb_block_t *file, size_t number) {
    if (file->type == TB_TEXT) {
        put_text(out, file->data);
        return;
    }
    char image_name[32];
    snprintf(image_name, sizeof image_name, "image-%zu", number);
    TB_JSON_IN_OBJECT (out, NULL) {
        tb_json_add_cstring(out, "type", "file_incoming");
        tb_json_add_string(out, "filename", file->type == TB_PDF ? file->name : tb_str(image_name));
        tb_json_add_uint(out, "size", file->data.len);
        tb_json_add_string(out, "mime_type", file->media_type);
    }
}

static bool send_request(send_t *send, tb_str_t text, tb_err_t *err) {
    if (tb_utf8_blank(text) && send->draft.file_count == 0)
        return tb_fail(err, "send needs a message, as its arguments or piped in, as in: "
                            "tightbeam-daemon send [--image FILE]... hello");
    tb_buf_t out = tb_jsonrpc_call(TB_STR("1"), "send");
    tb_json_add_cstring(&out, "task_id", send->task_id.hex);
    TB_JSON_IN_ARRAY (&out, "content") {
        if (text.len > 0)
            put_text(&out, text);
        for (size_t i = 0; i < send->draft.file_count; i++)
            announce_file(&out, &send->draft.files[i], i + 1);
    }
    const bool ok = (out.len + strlen("}}") <= TB_FRAME_MAX ||
                     tb_fail(err, "the message is longer than the limit of %zu MiB; send less",
                             TB_FRAME_MAX / TB_MIB)) &&
                    tb_daemon_link_open(&send->link, err);
    if (ok)
        tb_jsonrpc_send(send->link.frames, &out);
    else
        tb_buf_free(&out);
    return ok;
}

/* Returns false after Ctrl-C. */
static bool send_and_show(send_t *send, char **words) {
    tb_buf_t text = {0};
    tb_err_t err;
    /* Files alone leave stdin unread, since it may belong to a "while read" loop around us. */
    const bool has_only_files = !words[0] && send->draft.file_count > 0;
    const bool is_sent = (has_only_files || tb_draft_read_text(words, &text, &err)) &&
                         send_request(send, tb_buf_str(&text), &err);
    if (!is_sent)
        tb_screen_fail(&err);
    tb_buf_free(&text);
    if (!is_sent || tb_daemon_link_run())
        return true;
    cancel_own_task(send);
    return false;
}

/* ---- The command ---- */

/* Text may start with a dash too: "-5", "- a list", or "-v does what?" as one argument. */
static bool looks_like_option(const char *word) {
    const size_t dashes = strspn(word, "-"), name_end = strcspn(word, "= \t\n");
    return strcmp(word, "--") == 0 || (dashes > 0 && isalpha((unsigned char)word[dashes]) &&
                                       !isspace((unsigned char)word[name_end]));
}

/* Options count only before the text, so that a message may contain words such as "--image".
 * Leaves `optind` at the text. Returns -1, or the exit status if nothing is to be sent. */
static int read_options(int argc, char **argv, const char *usage, tb_draft_t *draft) {
    static const struct option options[] = {{"image", required_argument, NULL, 'i'},
                                            {"file", required_argument, NULL, 'f'},
                                            {"help", no_argument, NULL, 'h'},
                                            {0}};
    while (optind < argc && looks_like_option(argv[optind])) {
        const int option = getopt_long(argc, argv, "+h", options, NULL);
        tb_err_t err;
        if (option == -1)
            break;
        if (option == 'h')
            return tb_screen_usage(usage, true);
        if (option != 'i' && option != 'f')
            tb_err_set(&err, "nothing was sent; see \"tightbeam-daemon send -h\", and put -- "
                             "before text that starts with -");
        if (!(option == 'i' && tb_draft_attach_image(draft, optarg, &err)) &&
            !(option == 'f' && tb_draft_attach_file(draft, optarg, &err)))
            return tb_screen_fail(&err);
    }
    return -1;
}

int tb_send_main(int argc, char **argv, const char *usage) {
    send_t send = {.task_id = tb_random_id(),
                   .link = {.message = on_message, .lost = on_lost, .ctx = &send}};
    const int status = read_options(argc, argv, usage, &send.draft);
    const bool was_interrupted = status < 0 && !send_and_show(&send, argv + optind);
    tb_daemon_link_close(&send.link);
    tb_draft_clear(&send.draft);
    if (was_interrupted)
        return tb_interrupt_end_process();
    return status < 0 ? !send.ok : status;
}
