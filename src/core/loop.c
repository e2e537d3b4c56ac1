#include "core/loop.h"

#include "core/log.h"

#include <signal.h>
#include <stdlib.h>

struct tb_timer {
    struct event *event;
    tb_callback_t *callback;
    void *ctx;
};

/* By default libevent reads a coarse clock, and only once per iteration, so its timers can fire
 * early. */
static struct event_base *new_base(void) {
    struct event_config *config = event_config_new();
    if (!config)
        return NULL;
    event_config_set_flag(config, EVENT_BASE_FLAG_PRECISE_TIMER | EVENT_BASE_FLAG_NO_CACHE_TIME);
    struct event_base *base = event_base_new_with_config(config);
    event_config_free(config);
    return base;
}

struct event_base *tb_loop(void) {
    static struct event_base *base;
    if (!base && !(base = new_base()))
        tb_die("cannot make an event loop; check the limit on open files");
    return base;
}

void tb_loop_run(void) {
    if (event_base_loop(tb_loop(), EVLOOP_NO_EXIT_ON_EMPTY) < 0)
        tb_die("the event loop failed");
}

void tb_loop_stop(void) {
    event_base_loopbreak(tb_loop());
}

static void do_nothing(void *unused) {
    (void)unused;
}

void tb_loop_run_until(bool (*is_done)(void), tb_ms_t limit) {
    tb_timer_t *timer = tb_timer_new(do_nothing, NULL);
    tb_timer_set(timer, limit);
    while (!is_done() && tb_timer_is_set(timer))
        event_base_loop(tb_loop(), EVLOOP_ONCE);
    tb_timer_free(timer);
}

struct event *tb_loop_event(int fd, short what, event_callback_fn callback, void *ctx) {
    struct event *event = event_new(tb_loop(), fd, what, callback, ctx);
    if (!event)
        tb_die("out of memory; raise the process's memory limit");
    return event;
}

static void run_callback(int fd, short what, void *arg) {
    (void)fd, (void)what;
    const tb_timer_t *timer = arg;
    timer->callback(timer->ctx);
}

void tb_loop_on_signal(int number, tb_callback_t *callback, void *ctx) {
    static tb_timer_t handlers[NSIG];
    tb_timer_t *handler = &handlers[number];
    handler->callback = callback;
    handler->ctx = ctx;
    if (!handler->event)
        handler->event = tb_loop_event(number, EV_SIGNAL | EV_PERSIST, run_callback, handler);
    event_add(handler->event, NULL);
}

tb_timer_t *tb_timer_new(tb_callback_t *callback, void *ctx) {
    tb_timer_t *timer = tb_alloc(sizeof *timer);
    *timer = (tb_timer_t){tb_loop_event(-1, 0, run_callback, timer), callback, ctx};
    return timer;
}

void tb_timer_set(tb_timer_t *timer, tb_ms_t delay) {
    if (delay < 0)
        delay = 0;
    const struct timeval wait = {.tv_sec = delay / TB_SECOND, .tv_usec = delay % TB_SECOND * 1000};
    event_add(timer->event, &wait);
}

bool tb_timer_is_set(const tb_timer_t *timer) {
    return evtimer_pending(timer->event, NULL);
}

void tb_timer_clear(tb_timer_t *timer) {
    event_del(timer->event);
}

void tb_timer_free(tb_timer_t *timer) {
    if (!timer)
        return;
    event_free(timer->event);
    free(timer);
}
