#include "net/stalls.h"

#include "core/loop.h"
#include "core/memory_account.h"

#define STEP (64 * TB_KIB)
#define STALL_TIME (2 * TB_SECOND)
#define CHECK_INTERVAL 250

static tb_list_t watches = {{&watches.ends, &watches.ends}}; /* The longest stalled first. */
static tb_timer_t *timer;

static void check(void *unused) {
    (void)unused;
    size_t wanted = tb_memory_take_shortage();
    for (tb_link_t *first; wanted > 0 && (first = tb_list_first(&watches));) {
        tb_stall_watch_t *watch = TB_OWNER(first, tb_stall_watch_t, link);
        if (tb_clock_now() - watch->moved_at < STALL_TIME)
            break;
        wanted -= watch->held < wanted ? watch->held : wanted;
        tb_list_remove(first);
        watch->give_way(watch);
    }
    if (tb_list_first(&watches))
        tb_timer_set(timer, CHECK_INTERVAL);
}

void tb_stall_watch_update(tb_stall_watch_t *watch, size_t held, size_t moved) {
    watch->held = held;
    watch->moved += moved;
    if (held >= STEP && watch->link.next && watch->moved < STEP)
        return;
    tb_list_remove(&watch->link);
    watch->moved = 0;
    if (held < STEP)
        return;
    watch->moved_at = tb_clock_now();
    tb_list_append(&watches, &watch->link);
    if (!timer)
        timer = tb_timer_new(check, NULL);
    if (!tb_timer_is_set(timer))
        tb_timer_set(timer, CHECK_INTERVAL);
}
