#include "cli/chat_turn.h"

#include "cli/screen.h"
#include "cli/signals.h"
#include "core/loop.h"
#include "core/utf8.h"
#include "grpc/wire.h"
#include "history/limits.h"
#include "history/retry.h"
#include "history/shortfall.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#define INPUT_SHOWN_MAX 200

typedef struct {
    tb_controller_t *controller;
    const ProtobufCMessage *request;
    tb_rpc_t *rpc;
    tb_screen_t screen;
    bool is_in_reasoning;
    unsigned refusals;
    tb_retries_t retries;
    tb_timer_t *retry_timer;
    tb_chat_turn_result_t result;
} turn_t;

static void start_call(void *ctx);

static void show_reasoning(turn_t *turn, tb_str_t text) {
    if (!turn->is_in_reasoning)
        tb_screen_note("the model's reasoning:");
    turn->is_in_reasoning = true;
    tb_screen_put_aside(text);
}

static void end_reasoning(turn_t *turn) {
    if (turn->is_in_reasoning)
        tb_screen_put_aside(TB_STR("\n\n"));
    turn->is_in_reasoning = false;
}

static void finish(turn_t *turn, tb_chat_turn_result_t result) {
    end_reasoning(turn);
    tb_rpc_cancel(turn->rpc);
    turn->rpc = NULL;
    tb_timer_clear(turn->retry_timer);
    turn->result = result;
    tb_loop_stop();
}

static void on_interrupt(int fd, short what, void *ctx) {
    (void)fd, (void)what;
    turn_t *turn = ctx;
    finish(turn, TB_CHAT_INTERRUPTED);
    /* A terminal has just echoed ^C. */
    turn->screen.is_mid_line |= isatty(STDOUT_FILENO);
    tb_screen_end_line(&turn->screen);
    tb_interrupt_take();
}

static void on_write_failed(turn_t *turn) {
    const int cause = errno;
    /* A closed pipe is not reported: the reader, such as head(1), has all that it wants. */
    if (cause != EINTR && cause != EPIPE)
        tb_screen_note("cannot write the answer to stdout: %s", strerror(cause));
    finish(turn, tb_interrupt_take() ? TB_CHAT_INTERRUPTED : TB_CHAT_NO_OUTPUT);
}

/* An answer that is replayed from the log may come whole, with no delta before it. */
static bool finish_text(tb_screen_t *screen, const tb_message_t *msg) {
    if (!screen->started) {
        screen->blank_lines = 0;
        for (size_t i = 0; i < msg->block_count; i++)
            if (msg->blocks[i].type == TB_TEXT && !tb_screen_put(screen, msg->blocks[i].data))
                return false;
    }
    return tb_screen_end_line(screen);
}

static void on_complete(turn_t *turn, const tb_answer_t *answer) {
    if (!finish_text(&turn->screen, &answer->msg)) {
        on_write_failed(turn);
        return;
    }
    if (answer->notice.len > 0)
        tb_screen_note("%.*s", TB_FMT(answer->notice));
    for (size_t i = 0; i < answer->msg.call_count; i++) {
        const tb_tool_call_t *call = &answer->msg.calls[i];
        const tb_str_t input = tb_utf8_cut(call->input, INPUT_SHOWN_MAX);
        tb_screen_note("the model called the tool %.*s with %.*s%s; chat runs no tools",
                       TB_FMT(call->name), TB_FMT(input), input.len < call->input.len ? "..." : "");
    }
    const tb_shortfall_t shortfall = tb_answer_shortfall(answer);
    if (shortfall != TB_SHORTFALL_NONE)
        tb_screen_note("%s", tb_shortfall_texts[shortfall].for_operator);
    finish(turn, tb_message_has_text(&answer->msg) ? TB_CHAT_ANSWERED : TB_CHAT_NO_TEXT);
}

static void on_error(turn_t *turn, const tb_turn_error_t *error) {
    tb_screen_end_line(&turn->screen);
    /* Text that has been printed cannot be taken back, so another try would double it. */
    const tb_ms_t wait =
        turn->screen.started ? TB_NO_RETRY : tb_retries_next(&turn->retries, error);
    if (wait != TB_NO_RETRY) {
        if (wait > 0)
            tb_screen_note("error %d; trying again in %g s", error->code, TB_SECONDS(wait));
        tb_rpc_cancel(turn->rpc);
        turn->rpc = NULL;
        tb_timer_set(turn->retry_timer, wait);
        return;
    }
    char delay[64] = "";
    if (error->retry_after_ms)
        snprintf(delay, sizeof delay, " (retry in %g s)", TB_SECONDS(error->retry_after_ms));
    tb_screen_note("error %d: %.*s%s", error->code, TB_FMT(error->message), delay);
    if (error->kind == TB_ERROR_INPUT && error->notice.len > 0)
        tb_screen_note("%.*s", TB_FMT(error->notice));
    finish(turn, TB_CHAT_FAILED);
}

static void on_message(void *ctx, tb_str_t bytes) {
    turn_t *turn = ctx;
    tb_pool_t *pool = tb_pool_new();
    tb_event_t event;
    const bool is_event = tb_wire_to_event(pool, bytes, &event);
    if (!is_event || event.type != TB_EVENT_REASONING)
        end_reasoning(turn);
    if (!is_event) {
        tb_screen_end_line(&turn->screen);
        tb_screen_note("%s sent something that is not a TurnEvent; check --controller",
                       turn->controller->address);
        finish(turn, TB_CHAT_FAILED);
    } else if (event.type == TB_EVENT_REASONING) {
        show_reasoning(turn, event.text);
    } else if (event.type == TB_EVENT_COMPLETE) {
        on_complete(turn, &event.answer);
    } else if (event.type == TB_EVENT_ERROR) {
        on_error(turn, &event.error);
    } else if (event.type == TB_EVENT_TEXT && !tb_screen_put(&turn->screen, event.text)) {
        on_write_failed(turn);
    }
    tb_pool_free(pool);
}

/* The call is cancelled when the turn's last event arrives, so this runs only if the call ended
 * without that event. */
static void on_closed(void *ctx, grpc_status_code status, tb_str_t detail) {
    turn_t *turn = ctx;
    if (tb_client_was_refused_unseen(status, detail) && turn->refusals++ < TB_RETRIES_MAX) {
        start_call(turn);
        return;
    }
    const tb_err_t why = tb_controller_explain(turn->controller, status, detail);
    turn->rpc = NULL;
    end_reasoning(turn);
    tb_screen_end_line(&turn->screen);
    tb_screen_note("%s", why.text);
    finish(turn, status == GRPC_STATUS_UNAVAILABLE ? TB_CHAT_UNAVAILABLE : TB_CHAT_FAILED);
}

static void start_call(void *ctx) {
    turn_t *turn = ctx;
    static const tb_rpc_handlers_t handlers = {.message = on_message, .closed = on_closed};
    turn->screen = (tb_screen_t){0};
    turn->rpc =
        tb_controller_call(turn->controller, TB_METHOD("Turn"), turn->request, &handlers, turn);
}

tb_chat_turn_result_t tb_chat_turn_run(tb_controller_t *controller, tb_request_t request) {
    tb_pool_t *pool = tb_pool_new();
    turn_t turn = {.controller = controller, .request = tb_wire_from_request(pool, &request)};
    struct event *interrupt = tb_loop_event(tb_interrupt_fd(), EV_READ, on_interrupt, &turn);
    event_add(interrupt, NULL);
    turn.retry_timer = tb_timer_new(start_call, &turn);
    start_call(&turn);
    tb_loop_run();
    tb_client_hang_up(controller->client);
    event_free(interrupt);
    tb_timer_free(turn.retry_timer);
    tb_pool_free(pool);
    return turn.result;
}
