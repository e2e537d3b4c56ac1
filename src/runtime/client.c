#include "runtime/client.h"

#include "core/err.h"
#include "core/log.h"
#include "history/limits.h"

#include <string.h>

#define FIRST_DELAY ((tb_ms_t)20)
#define LONGEST_DELAY (TB_SECOND / 2)
#define UNSUBSCRIBE_TIMEOUT TB_SECOND
#define TURN_OF(each) TB_OWNER(each, tb_pending_turn_t, link)

static struct {
    const tb_runtime_transport_t *transport;
    tb_runtime_transport_handlers_t handlers;
    void (*lost)(void);
    enum { BACKING_OFF, CONNECTING, UP } state;
    bool is_busy, has_unsubscribed;
    tb_timer_t *reconnect_timer;
    tb_ms_t delay;
    tb_err_t last_cause;
    tb_list_t turns;
    uint64_t last_number;
} client;

/* ---- A tool call that waits for the daemon's ---- */

static struct {
    uint64_t number; /* Of its request, or 0. */
    tb_callback_t *done;
    void *ctx;
} waiting_call;

bool tb_runtime_client_await_earlier_calls(size_t index, tb_callback_t *done, void *ctx) {
    if (!client.transport->before_call ||
        !client.transport->before_call(client.last_number + 1, index))
        return false;
    waiting_call.number = ++client.last_number;
    waiting_call.done = done;
    waiting_call.ctx = ctx;
    return true;
}

void tb_runtime_client_stop_awaiting(const void *ctx) {
    if (waiting_call.ctx == ctx)
        waiting_call.number = 0;
}

/* Does nothing unless `number` is that of the waiting call's request. */
static void release_call(uint64_t number) {
    if (number == 0 || number != waiting_call.number)
        return;
    waiting_call.number = 0;
    waiting_call.done(waiting_call.ctx);
}

/* ---- Turns ---- */

void tb_runtime_client_forget(tb_pending_turn_t *turn) {
    tb_list_remove(&turn->link);
    tb_timer_free(turn->resend_timer);
    turn->resend_timer = NULL;
    turn->number = 0;
}

static void fail(tb_pending_turn_t *turn, const tb_turn_error_t *error) {
    tb_runtime_client_forget(turn);
    turn->failed(turn, error);
}

static void send_attempt(tb_pending_turn_t *turn) {
    if (client.state != UP || turn->number || turn->is_waiting)
        return;
    turn->attempts++;
    turn->was_sent_on_connection = true;
    turn->must_resend = false;
    turn->number = ++client.last_number;
    client.transport->turn(turn->number, &turn->request);
}

static void on_wait_over(void *ctx) {
    tb_pending_turn_t *turn = ctx;
    turn->is_waiting = false;
    send_attempt(turn);
}

static tb_pending_turn_t *find_turn(uint64_t number) {
    TB_LIST_EACH (link, &client.turns)
        if (number && TURN_OF(link)->number == number)
            return TURN_OF(link);
    return NULL;
}

static void send_again(tb_pending_turn_t *turn, tb_ms_t delay) {
    turn->number = 0;
    tb_timer_set(turn->resend_timer, delay);
}

static void log_notice(tb_str_t notice) {
    if (notice.len > 0)
        tb_log(TB_WARN, "%.*s", TB_FMT(notice));
}

static void on_answered(uint64_t number, const tb_answer_t *answer) {
    release_call(number);
    tb_pending_turn_t *turn = find_turn(number);
    if (!turn)
        return;
    log_notice(answer->notice);
    client.delay = 0;
    turn->had_fresh_answer |= !answer->is_replay;
    if (turn->must_resend) {
        send_again(turn, 0);
        return;
    }
    tb_runtime_client_forget(turn);
    turn->answered(turn, answer);
}

static void retry_or_fail(tb_pending_turn_t *turn, const tb_turn_error_t *error) {
    const tb_ms_t wait = tb_retries_next(&turn->retries, error);
    if (wait == TB_NO_RETRY) {
        fail(turn, error);
        return;
    }
    turn->is_waiting = wait > 0;
    if (turn->is_waiting)
        tb_log(TB_INFO, "a turn failed with error %d; trying again in %g s", (int)error->code,
               TB_SECONDS(wait));
    send_again(turn, wait);
}

static void on_failed(uint64_t number, const tb_turn_error_t *error, tb_failure_t failure) {
    release_call(number);
    tb_pending_turn_t *turn = find_turn(number);
    if (!turn)
        return;
    if (failure == TB_FAILURE_TEMPORARY && turn->refusals++ < client.transport->refusals_max)
        send_again(turn, LONGEST_DELAY);
    else if (turn->must_resend && turn->resends++ < TB_RETRIES_MAX)
        send_again(turn, 0);
    else if (failure == TB_FAILURE_PLAIN)
        retry_or_fail(turn, error);
    else
        fail(turn, error);
}

/* ---- The connection ---- */

static void connect_now(void *unused) {
    (void)unused;
    client.state = CONNECTING;
    client.transport->connect(&client.handlers, client.is_busy);
}

static void connect_after(tb_ms_t delay) {
    client.state = BACKING_OFF;
    tb_timer_set(client.reconnect_timer, delay);
}

static void on_up(void) {
    client.state = UP;
    tb_log(TB_INFO, "connected to %s", client.transport->peer);
    client.last_cause.text[0] = '\0';
    TB_LIST_EACH (link, &client.turns)
        send_attempt(TURN_OF(link));
}

static void on_down(const char *cause) {
    if (strcmp(cause, client.last_cause.text) != 0)
        tb_log(TB_INFO, "waiting for %s: %s", client.transport->peer, cause);
    tb_err_set(&client.last_cause, "%s", cause);
    client.delay = tb_backoff(client.delay, FIRST_DELAY, LONGEST_DELAY);
    connect_after(client.delay);
    client.lost();
    release_call(waiting_call.number);
    TB_LIST_EACH (link, &client.turns) {
        tb_pending_turn_t *turn = TURN_OF(link);
        turn->resends += turn->was_sent_on_connection;
        turn->was_sent_on_connection = false;
        turn->number = 0;
        /* Retries are limited because the turn itself may be what breaks the connection, and
         * each attempt may be billed. */
        if (turn->resends > TB_RETRIES_MAX)
            fail(turn,
                 &(tb_turn_error_t){503, .origin = TB_FROM_TIGHTBEAM, .message = tb_str(cause)});
    }
}

void tb_runtime_client_send(tb_pending_turn_t *turn) {
    turn->resend_timer = tb_timer_new(on_wait_over, turn);
    tb_list_append(&client.turns, &turn->link);
    send_attempt(turn);
}

void tb_runtime_client_repeat(tb_pending_turn_t *turn) {
    turn->must_resend = turn->number != 0;
    turn->retries = (tb_retries_t){0}; /* The inbox counts afresh for each delivery. */
}

void tb_runtime_client_set_busy(bool is_busy) {
    client.is_busy = is_busy;
}

void tb_runtime_client_open(const tb_runtime_transport_t *transport,
                            const tb_runtime_client_handlers_t *handlers) {
    client.lost = handlers->lost;
    client.transport = transport;
    client.handlers = (tb_runtime_transport_handlers_t){.up = on_up,
                                                        .down = on_down,
                                                        .rejected = handlers->rejected,
                                                        .message = handlers->message,
                                                        .cancel = handlers->cancel,
                                                        .answered = on_answered,
                                                        .failed = on_failed};
    client.reconnect_timer = tb_timer_new(connect_now, NULL);
    tb_list_init(&client.turns);
    connect_after(0);
}

static void ignore_message(const tb_delivery_t *delivery) {
    (void)delivery;
}

static void ignore_loss(const char *cause) {
    (void)cause;
}

static void on_unsubscribed(void) {
    client.has_unsubscribed = true;
}

static bool has_unsubscribed(void) {
    return client.has_unsubscribed;
}

void tb_runtime_client_unsubscribe(void) {
    if (client.state != UP)
        return;
    client.handlers.message = ignore_message;
    client.handlers.down = client.handlers.rejected = ignore_loss;
    client.transport->unsubscribe(on_unsubscribed);
    tb_loop_run_until(has_unsubscribed, UNSUBSCRIBE_TIMEOUT);
}

void tb_runtime_client_close(void) {
    client.transport->close();
    tb_timer_free(client.reconnect_timer);
}
