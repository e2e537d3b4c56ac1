#include "grpc/slow_clients.h"

#include "core/loop.h"

#define PARTS_OF_ACCOUNT 8 /* Unread messages may take one. */

/* By deadline, since all waits are equally long. */
static tb_list_t waits = {{&waits.ends, &waits.ends}};
static tb_shares_t all_unread;
static tb_timer_t *timer;

void tb_client_wait_stop(tb_client_wait_t *wait) {
    tb_list_remove(&wait->link);
    tb_memory_set(&wait->memory, 0);
    tb_holding_drop(&wait->unread);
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
    while (all_unread.total > tb_memory_limit() / PARTS_OF_ACCOUNT)
        expire(TB_OWNER(tb_shares_oldest_of_largest(&all_unread), tb_client_wait_t, unread));
}

void tb_client_wait_start(tb_client_wait_t *wait, const char *client, size_t unread) {
    tb_client_wait_stop(wait);
    make_room();
    if (!timer)
        timer = tb_timer_new(expire_overdue, NULL);
    if (!tb_timer_is_set(timer))
        tb_timer_set(timer, TB_CLIENT_WAIT);
    wait->deadline = tb_clock_now() + TB_CLIENT_WAIT;
    wait->memory.use = TB_MEMORY_ANSWERS;
    tb_memory_set_client(&wait->memory, tb_str(client));
    tb_memory_set(&wait->memory, unread);
    tb_holding_set(&wait->unread, &all_unread, tb_str(client), unread);
    tb_list_append(&waits, &wait->link);
}
