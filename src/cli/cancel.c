#include "cli/cancel.h"

#include "cli/daemon_link.h"
#include "cli/screen.h"
#include "cli/signals.h"
#include "core/loop.h"

#define REPLY_SECONDS 10

typedef struct {
    tb_daemon_link_t link;
    tb_cancel_result_t result;
    tb_err_t *err;
} cancel_t;

static void finish(cancel_t *cancel, tb_cancel_result_t result) {
    cancel->result = result;
    tb_daemon_link_close(&cancel->link);
    tb_loop_stop();
}

static void fail(void *ctx, const char *cause) {
    cancel_t *cancel = ctx;
    tb_err_set(cancel->err, "%s", cause);
    finish(cancel, TB_CANCEL_FAILED);
}

static void on_timeout(void *cancel) {
    fail(cancel, "the daemon has not replied within " TB_TEXT_OF(REPLY_SECONDS) " s; see its log");
}

static void on_message(void *ctx, const tb_jsonrpc_t *message) {
    cancel_t *cancel = ctx;
    const tb_json_t *result = tb_json_get(message->json, "result");
    tb_buf_t cause = {0};
    if (tb_daemon_link_read_error(message, "cancel", &cause)) {
        tb_err_set(cancel->err, "%.*s", TB_FMT(tb_buf_str(&cause)));
        finish(cancel, TB_CANCEL_FAILED);
    } else if (result) {
        const bool is_idle = tb_str_is(tb_json_get_string(result, "status"), "idle");
        finish(cancel, is_idle ? TB_CANCEL_IDLE : TB_CANCEL_DONE);
    }
    tb_buf_free(&cause);
}

tb_cancel_result_t tb_cancel_task(tb_str_t task_id, tb_err_t *err) {
    cancel_t cancel = {{.message = on_message, .lost = fail, .ctx = &cancel}, .err = err};
    if (!tb_daemon_link_open(&cancel.link, err))
        return TB_CANCEL_FAILED;
    tb_buf_t request = tb_jsonrpc_call(TB_STR("1"), "cancel");
    tb_json_add_optional(&request, "task_id", task_id);
    tb_jsonrpc_send(cancel.link.frames, &request);
    tb_timer_t *timeout = tb_timer_new(on_timeout, &cancel);
    tb_timer_set(timeout, REPLY_SECONDS * TB_SECOND);
    if (!tb_daemon_link_run())
        cancel.result = TB_CANCEL_INTERRUPTED;
    tb_timer_free(timeout);
    tb_daemon_link_close(&cancel.link);
    return cancel.result;
}

int tb_cancel_run(void) {
    tb_err_t err;
    const tb_cancel_result_t result = tb_cancel_task(TB_STR(""), &err);
    if (result == TB_CANCEL_INTERRUPTED)
        return tb_interrupt_end_process();
    if (result == TB_CANCEL_FAILED)
        return tb_screen_fail(&err);
    tb_screen_line(result == TB_CANCEL_IDLE ? "no task is running" : "the task was cancelled");
    return 0;
}
