#include "grpc/slow_clients.h"

#include "core/loop.h"
#include "core/memory_account.h"

#define PARTS_OF_ACCOUNT 8 /* Unread messages may take one. */

/* By deadline, since all waits are equally long. */
static tb_list_t waits = {{&waits.ends, &waits.ends}};
static tb_memory_share_t all_unread = {.use = TB_MEMORY_ANSWERS};
static tb_timer_t *timer;

void tb_client_wait_stop(tb_client_wait_t *wait) {
    tb_list_remove(&wait->link);
    tb_memory_set(&all_unread, all_unread.bytes - wait->unread);
    wait->unread = 0;
}

static void expire(tb_client_wait_t *wait) {
    tb_client_wait_stop(wait);
    wait->expired(wait);
}

static void expire_overdue(void *unused) {
    (void)unused;
    TB_LIST_EACH (link, &waits) {
        tb_client_wait_t *wait = TB_OWNER(link, tb_client_wait_t, link);
        const tb_ms_t left = wait->deadline - tb_clock_now();
        if (left > 0) {
            tb_timer_set(timer, left);
            return;
        }
        expire(wait);
    }
}

static void make_room(void) {
    TB_LIST_EACH (link, &waits) {
        tb_client_wait_t *oldest = TB_OWNER(link, tb_client_wait_t, link);
        if (all_unread.bytes <= tb_memory_limit() / PARTS_OF_ACCOUNT)
            return;
        if (oldest->unread > 0)
            expire(oldest);
    }
}

void tb_client_wait_start(tb_client_wait_t *wait, size_t unread) {
    tb_client_wait_stop(wait);
    make_room();
    if (!timer)
        timer = tb_timer_new(expire_overdue, NULL);
    if (!tb_timer_is_set(timer))
        tb_timer_set(timer, TB_CLIENT_WAIT);
    wait->deadline = tb_clock_now() + TB_CLIENT_WAIT;
    wait->unread = unread;
    tb_memory_set(&all_unread, all_unread.bytes + unread);
    tb_list_append(&waits, &wait->link);
}
