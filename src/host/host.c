#include "host/host.h"

#include "core/log_limiter.h"

#include <limits.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

struct tb_host {
    const tb_host_ops_t *ops;
    const tb_conf_t *conf;
    tb_ms_t next_tick;
    tb_log_limiter_t *limiter;
};

tb_host_t *tb_host_new(const tb_host_ops_t *ops, const tb_conf_t *conf) {
    tb_host_t *host = tb_alloc(sizeof *host);
    *host = (tb_host_t){
        .ops = ops, .conf = conf, .next_tick = TB_NEVER, .limiter = tb_log_limiter_new()};
    return host;
}

void tb_host_free(tb_host_t *host) {
    tb_log_limiter_free(host->limiter);
    free(host);
}

void tb_host_set_conf(tb_host_t *host, const tb_conf_t *conf) {
    host->conf = conf;
}

const tb_conf_t *tb_host_conf(const tb_host_t *host) {
    return host->conf;
}

tb_ms_t tb_host_now(const tb_host_t *host) {
    return host->ops->now();
}

tb_ms_t tb_host_utc(const tb_host_t *host) {
    return host->ops->utc();
}

tb_id_t tb_host_new_id(const tb_host_t *host) {
    return host->ops->new_id();
}

void tb_host_wake_by(tb_host_t *host, tb_ms_t time) {
    if (time >= host->next_tick)
        return;
    host->next_tick = time;
    host->ops->wake_at(time);
}

tb_ms_t tb_host_deadline_in(tb_host_t *host, tb_ms_t wait) {
    const tb_ms_t deadline = tb_host_now(host) + wait;
    tb_host_wake_by(host, deadline);
    return deadline;
}

void tb_host_wake_soon(tb_host_t *host) {
    tb_host_wake_by(host, tb_host_now(host));
}

void tb_host_warn(tb_host_t *host, const char *sort, const char *format, ...) {
    char text[PIPE_BUF];
    va_list args;
    va_start(args, format);
    vsnprintf(text, sizeof text, format, args);
    va_end(args);
    tb_host_wake_by(host, tb_log_limiter_warn(host->limiter, tb_host_now(host), sort, text));
}

void tb_host_begin_tick(tb_host_t *host) {
    host->next_tick = TB_NEVER;
    tb_host_wake_by(host, tb_log_limiter_tick(host->limiter, tb_host_now(host)));
}
