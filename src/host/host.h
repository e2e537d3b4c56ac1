/* What every module of the engine gets from the process that hosts it: the configuration, the time,
 * random ids, and a way to be woken up.
 *
 * The engine does no I/O, and does not read a clock by itself. So the server worker can host it,
 * and so can a test or the simulation, with a clock of their own. A module that has a deadline
 * calls tb_host_wake_by. The host keeps one timer, for the earliest deadline. When the timer fires,
 * every module's `tick` function runs, handles what is due, and asks again for what is not. */
#pragma once

#include "conf/conf.h"

#define TB_NEVER INT64_MAX /* A deadline that does not come. */

typedef struct tb_host tb_host_t;

typedef struct {
    tb_ms_t (*now)(void); /* The monotonic clock. */
    tb_ms_t (*utc)(void);
    void (*wake_at)(tb_ms_t time); /* Sets the timer, in place of any earlier setting. */
    tb_id_t (*new_id)(void);
} tb_host_ops_t;

/* Keeps the pointer `ops`, and keeps `conf` until tb_host_set_conf replaces it. */
tb_host_t *tb_host_new(const tb_host_ops_t *ops, const tb_conf_t *conf);
void tb_host_free(tb_host_t *host);

void tb_host_set_conf(tb_host_t *host, const tb_conf_t *conf);
/* A reload frees the result, so do not keep a pointer into it from one event to the next. */
const tb_conf_t *tb_host_conf(const tb_host_t *host);

tb_ms_t tb_host_now(const tb_host_t *host);
tb_ms_t tb_host_utc(const tb_host_t *host);
tb_id_t tb_host_new_id(const tb_host_t *host);

/* Asks for a tick at `time` or earlier. Accepts TB_NEVER. */
void tb_host_wake_by(tb_host_t *host, tb_ms_t time);
/* Asks for a tick after `wait`, and returns that deadline. */
tb_ms_t tb_host_deadline_in(tb_host_t *host, tb_ms_t wait);
/* Asks for a tick as soon as the current event has been handled. */
void tb_host_wake_soon(tb_host_t *host);
/* Logs a warning that agents or providers can cause at any rate. core/log_limiter.h explains
 * `sort`. */
TB_PRINTF(3) void tb_host_warn(tb_host_t *host, const char *sort, const char *format, ...);
/* Forgets the deadlines that were asked for, because each module is about to ask again. */
void tb_host_begin_tick(tb_host_t *host);
