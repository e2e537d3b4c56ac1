/* Stands in for the pool's threads, so that each run takes the same steps. One sync ends in each
 * round of the loop, the oldest first, and so requests arrive while others are under way. */
#include "store/sync_pool.h"
#include "core/loop.h"
#include "workload.h"

#include <errno.h>
#include <unistd.h>

static struct {
    tb_list_t pending;
    tb_timer_t *timer;
    unsigned ended;
} state = {.pending = {{&state.pending.ends, &state.pending.ends}}};

static void end_oldest(void *unused) {
    (void)unused;
    tb_link_t *oldest = tb_list_first(&state.pending);
    if (!oldest)
        return;
    tb_list_remove(oldest);
    tb_sync_t *sync = TB_OWNER(oldest, tb_sync_t, in_pending);
    sync->error = fdatasync(sync->fd) == 0 ? 0 : errno;
    state.ended++;
    sync->done(sync);
    tb_sync_pool_run();
}

bool tb_sync_pool_start(tb_err_t *err) {
    (void)err;
    state.timer = tb_timer_new(end_oldest, NULL);
    return true;
}

void tb_sync_pool_stop(void) {
    tb_sync_pool_wait();
    tb_timer_free(state.timer);
}

void tb_sync_pool_add(tb_sync_t *sync) {
    tb_list_append(&state.pending, &sync->in_pending);
}

void tb_sync_pool_run(void) {
    if (tb_list_first(&state.pending))
        tb_timer_set(state.timer, 0);
}

void tb_sync_pool_wait(void) {
    while (tb_list_first(&state.pending))
        end_oldest(NULL);
}

tb_ms_t tb_sync_pool_longest_wait(void) {
    return 0;
}

void run_until_synced(void) {
    for (unsigned quiet_rounds = 0; quiet_rounds < 4; quiet_rounds++) {
        const unsigned before = state.ended;
        event_base_loop(tb_loop(), EVLOOP_ONCE | EVLOOP_NONBLOCK);
        if (state.ended != before)
            quiet_rounds = 0;
    }
}
