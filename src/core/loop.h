/* The process's one event loop, on libevent. Everything runs on the main thread. */
#pragma once

#include "core/clock.h"
#include "core/mem.h"

#include <event2/event.h>
#include <stdbool.h>

typedef void tb_callback_t(void *ctx);

TB_NOT_NULL struct event_base *tb_loop(void); /* Made on first use. */
void tb_loop_run(void);                       /* Until tb_loop_stop. */
void tb_loop_stop(void);
/* Runs the loop until `is_done` returns true or `limit` has passed. Not for use in a callback. */
void tb_loop_run_until(bool (*is_done)(void), tb_ms_t limit);
/* Calls `callback` from the loop whenever the signal comes, for as long as the process lives. */
void tb_loop_on_signal(int number, tb_callback_t *callback, void *ctx);
/* event_new on this loop. */
TB_NOT_NULL struct event *tb_loop_event(int fd, short what, event_callback_fn callback, void *ctx);

typedef struct tb_timer tb_timer_t;

TB_NOT_NULL tb_timer_t *tb_timer_new(tb_callback_t *callback, void *ctx);
/* Makes the timer fire once, and never early. Replaces any earlier setting. */
void tb_timer_set(tb_timer_t *timer, tb_ms_t delay);
bool tb_timer_is_set(const tb_timer_t *timer);
void tb_timer_clear(tb_timer_t *timer);
void tb_timer_free(tb_timer_t *timer); /* Accepts NULL. The timer's own callback may call this. */
