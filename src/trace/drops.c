#include "trace/drops.h"

#include "core/err.h"
#include "core/log.h"
#include "core/log_limiter.h"
#include "core/loop.h"

#include <inttypes.h>

static struct {
    uint64_t count;
    tb_err_t last_cause;
    tb_timer_t *quiet_period;
} drops;

void tb_span_drops_flush(void) {
    if (drops.count == 0)
        return;
    tb_log(TB_WARN, "dropped %" PRIu64 " span%s: %s", drops.count, drops.count == 1 ? "" : "s",
           drops.last_cause.text);
    drops.count = 0;
    tb_timer_set(drops.quiet_period, TB_LOG_PERIOD);
}

static void on_period_over(void *unused) {
    (void)unused;
    tb_span_drops_flush();
}

void tb_span_drops_note(uint64_t count, const char *cause) {
    if (count == 0)
        return;
    if (!drops.quiet_period)
        drops.quiet_period = tb_timer_new(on_period_over, NULL);
    drops.count += count;
    tb_err_set(&drops.last_cause, "%s", cause);
    if (!tb_timer_is_set(drops.quiet_period))
        tb_span_drops_flush();
}
