#include "runtime/uplink.h"

#include "core/err.h"
#include "core/log.h"
#include "history/limits.h"

#include <string.h>

#define FIRST_DELAY ((tb_ms_t)20)
#define LONGEST_DELAY (TB_SECOND / 2)
#define ASK_OF(each) TB_OWNER(each, tb_ask_t, link)

static struct {
    const tb_transport_t *transport;
    tb_transport_handlers_t handlers;
    void (*lost)(void);
    enum { DOWN, RESTING, CONNECTING, UP } state;
    bool is_busy;
    tb_timer_t *rest;
    tb_ms_t delay;
    tb_err_t last_cause;
    tb_list_t asks;
    uint64_t last_number;
} uplink;

/* ---- Turns ---- */

void tb_uplink_forget(tb_ask_t *ask) {
    tb_list_remove(&ask->link);
    tb_timer_free(ask->pause);
    ask->pause = NULL;
    ask->number = 0;
}

static void fail(tb_ask_t *ask, const tb_turn_error_t *fault) {
    tb_uplink_forget(ask);
    ask->failed(ask, fault);
}

static void send_ask(void *ctx) {
    tb_ask_t *ask = ctx;
    if (uplink.state != UP || ask->number)
        return;
    ask->sendings++;
    ask->has_met_connection = true;
    ask->is_stale = false;
    ask->number = ++uplink.last_number;
    uplink.transport->turn(ask->number, &ask->request);
}

static tb_ask_t *find_ask(uint64_t number) {
    TB_LIST_EACH (link, &uplink.asks)
        if (number && ASK_OF(link)->number == number)
            return ASK_OF(link);
    return NULL;
}

static void send_again(tb_ask_t *ask, tb_ms_t delay) {
    ask->number = 0;
    tb_timer_set(ask->pause, delay);
}

static void on_answered(uint64_t number, const tb_answer_t *answer) {
    tb_ask_t *ask = find_ask(number);
    if (!ask)
        return;
    uplink.delay = 0;
    ask->was_answered_anew |= !answer->is_replay;
    if (ask->is_stale) {
        send_again(ask, 0);
        return;
    }
    tb_uplink_forget(ask);
    ask->answered(ask, answer);
}

static void on_failed(uint64_t number, const tb_turn_error_t *fault, bool is_passing) {
    tb_ask_t *ask = find_ask(number);
    if (!ask)
        return;
    if (is_passing && ask->refusals++ < uplink.transport->refusals_max)
        send_again(ask, LONGEST_DELAY);
    else if ((ask->is_stale || tb_turn_error_is_repaired(fault)) &&
             ask->setbacks++ < TB_RETRIES_MAX)
        send_again(ask, 0);
    else
        fail(ask, fault);
}

/* ---- The connection ---- */

static void connect_if_wanted(void *unused) {
    (void)unused;
    const bool is_wanted =
        uplink.transport->names_messages || !uplink.is_busy || tb_list_first(&uplink.asks);
    uplink.state = is_wanted ? CONNECTING : DOWN;
    if (is_wanted)
        uplink.transport->connect(&uplink.handlers);
}

static void rest(tb_ms_t delay) {
    uplink.state = RESTING;
    tb_timer_set(uplink.rest, delay);
}

static void on_up(void) {
    uplink.state = UP;
    tb_log(TB_INFO, "connected to %s", uplink.transport->peer);
    uplink.last_cause.text[0] = '\0';
    TB_LIST_EACH (link, &uplink.asks)
        send_ask(ASK_OF(link));
}

static void on_down(const char *cause) {
    if (strcmp(cause, uplink.last_cause.text) != 0)
        tb_log(TB_INFO, "waiting for %s: %s", uplink.transport->peer, cause);
    tb_err_set(&uplink.last_cause, "%s", cause);
    uplink.delay = tb_backoff(uplink.delay, FIRST_DELAY, LONGEST_DELAY);
    rest(uplink.delay);
    uplink.lost();
    TB_LIST_EACH (link, &uplink.asks) {
        tb_ask_t *ask = ASK_OF(link);
        ask->setbacks += ask->has_met_connection;
        ask->has_met_connection = false;
        ask->number = 0;
        /* The turn may itself be what ends the connection, and each sending may be billed. */
        if (ask->setbacks > TB_RETRIES_MAX)
            fail(ask,
                 &(tb_turn_error_t){503, .origin = TB_FROM_TIGHTBEAM, .message = tb_str(cause)});
    }
}

void tb_uplink_ask(tb_ask_t *ask) {
    ask->pause = tb_timer_new(send_ask, ask);
    tb_list_append(&uplink.asks, &ask->link);
    if (uplink.state == DOWN)
        rest(0);
    send_ask(ask);
}

void tb_uplink_repeat(tb_ask_t *ask) {
    ask->is_stale = ask->number != 0;
}

void tb_uplink_set_busy(bool is_busy) {
    uplink.is_busy = is_busy;
    if (uplink.state == DOWN)
        rest(0);
}

void tb_uplink_open(const tb_transport_t *transport, const tb_uplink_handlers_t *handlers) {
    uplink.lost = handlers->lost;
    uplink.transport = transport;
    uplink.handlers = (tb_transport_handlers_t){.up = on_up,
                                                .down = on_down,
                                                .rejected = handlers->rejected,
                                                .message = handlers->message,
                                                .answered = on_answered,
                                                .failed = on_failed};
    uplink.rest = tb_timer_new(connect_if_wanted, NULL);
    tb_list_init(&uplink.asks);
    rest(0);
}

void tb_uplink_close(void) {
    uplink.transport->close();
    tb_timer_free(uplink.rest);
}
