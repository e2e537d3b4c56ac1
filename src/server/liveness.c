#include "server/liveness.h"

#include "core/heartbeat.h"
#include "core/loop.h"

#include <stdio.h>

/* The wait for a ping has two halves, so that it cannot run out while the instance is frozen. */
#define HALVES 2

/* Without one of these, turns or their tool calls wait. */
static const tb_worker_id_t needed[] = {TB_WORKER_LOG, TB_WORKER_LAUNCHER, TB_WORKER_MCP};

static struct {
    tb_ms_t timeout;
    tb_timer_t *timer;
    int silent_halves;
    char reason[64];
} liveness;

static void on_silence(void *unused) {
    (void)unused;
    if (++liveness.silent_halves < HALVES)
        tb_timer_set(liveness.timer, liveness.timeout / HALVES);
    else
        tb_log(TB_WARN, "the master has been silent for %g s; if that lasts, restart tightbeam",
               TB_SECONDS(liveness.timeout));
}

static void on_ping(void *unused) {
    (void)unused;
    liveness.silent_halves = 0;
    tb_timer_set(liveness.timer, liveness.timeout / HALVES);
}

void tb_liveness_configure(const tb_conf_t *conf) {
    liveness.timeout = conf->hang_timeout;
    if (!liveness.timer)
        liveness.timer = tb_timer_new(on_silence, NULL);
    tb_heartbeat_on_ping(on_ping, NULL);
    on_ping(NULL);
}

static const char *describe(tb_worker_id_t id, const char *fault) {
    snprintf(liveness.reason, sizeof liveness.reason, "the %s worker %s", tb_worker_names[id],
             fault);
    return liveness.reason;
}

const char *tb_liveness_failure(const tb_worker_state_t *workers) {
    if (liveness.silent_halves == HALVES)
        return "the master hangs";
    /* A restart would cut all turns, which is worse than to go without lists or traces. */
    for (tb_worker_id_t id = 0; id < TB_WORKER_COUNT; id++)
        if (workers[id].lost && id != TB_WORKER_QUERY && id != TB_WORKER_TRACE)
            return describe(id, "cannot be replaced");
    return NULL;
}

const char *tb_liveness_stall(const tb_worker_state_t *workers) {
    for (size_t i = 0; i < TB_COUNT(needed); i++)
        if (workers[needed[i]].stalled)
            return describe(needed[i], "hangs");
    return NULL;
}
