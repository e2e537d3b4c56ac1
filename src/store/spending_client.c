#include "store/spending_client.h"

#include "core/crypto.h"
#include "core/list.h"
#include "core/loop.h"

#include <stdlib.h>

#define FIRST_PAUSE 100
#define LONGEST_PAUSE (5 * TB_SECOND)
/* With this many changes waiting, those that no budget depends on are dropped. */
#define UNSTORED_MAX 65536

typedef struct {
    tb_link_t link;
    tb_spending_change_t change;
} unstored_t;

static struct {
    const tb_spending_client_handlers_t *handlers; /* NULL in a process that has no engine. */
    tb_ipc_t **worker;
    uint64_t writer;
    bool is_shared, is_restored;
    tb_buf_t totals; /* Those that have come so far. */
    tb_list_t unstored;
    size_t unstored_count;
    tb_timer_t *retry;
    tb_ms_t pause; /* 0 unless the last request failed. */
    bool has_dropped;
} state;

static void transmit(const unstored_t *each) {
    tb_ipc_send(*state.worker,
                &(tb_ipc_msg_t){TB_IPC_SPENDING_WRITE, .body = TB_BYTES_OF(each->change)});
}

/* Nothing is written before the totals have been read, or they would count it a second time. */
static void transmit_all(void *unused) {
    (void)unused;
    if (!state.is_restored) {
        state.totals.len = 0;
        tb_ipc_send(*state.worker, &(tb_ipc_msg_t){.type = TB_IPC_SPENDING_READ});
        return;
    }
    TB_LIST_EACH (link, &state.unstored)
        transmit(TB_OWNER(link, unstored_t, link));
}

void tb_spending_client_init(const tb_spending_client_handlers_t *handlers, bool is_shared) {
    state.handlers = handlers;
    state.is_shared = is_shared;
    /* So that every JSON reader can hold it. */
    state.writer = 1 + (tb_random_number() >> 12);
    state.retry = tb_timer_new(transmit_all, NULL);
    tb_list_init(&state.unstored);
}

void tb_spending_client_link(tb_ipc_t **worker) {
    if (!state.handlers)
        return;
    state.worker = worker;
    tb_timer_clear(state.retry);
    if (state.is_shared)
        tb_ipc_send(*worker, &(tb_ipc_msg_t){TB_IPC_SPENDING_WRITER, .id = state.writer});
    transmit_all(NULL);
}

void tb_spending_client_write(const tb_spending_change_t *change) {
    if (state.unstored_count >= UNSTORED_MAX && !change->is_reservation && change->settles == 0) {
        if (!state.has_dropped)
            tb_log(TB_ERROR,
                   "%d changes of spending could not be stored, so usage will lack those "
                   "that follow; check the history's %s",
                   UNSTORED_MAX, state.is_shared ? "database" : "volume");
        state.has_dropped = true;
        return;
    }
    unstored_t *each = tb_alloc(sizeof *each);
    each->change = *change;
    each->change.writer = state.writer;
    tb_list_append(&state.unstored, &each->link);
    state.unstored_count++;
    if (state.is_restored)
        transmit(each);
}

static void on_failed(tb_str_t body) {
    tb_err_t cause;
    tb_str_copy(cause.text, sizeof cause.text, body);
    if (state.pause == 0)
        tb_log(TB_ERROR, "%s; until spending can be stored, %s are refused", cause.text,
               state.is_shared ? "some or all turns" : "clients with a budget");
    if (!tb_timer_is_set(state.retry)) {
        state.pause = tb_backoff(state.pause, FIRST_PAUSE, LONGEST_PAUSE);
        tb_timer_set(state.retry, state.pause);
    }
    state.handlers->failed(cause.text);
}

static void on_restored(void) {
    state.is_restored = true;
    transmit_all(NULL);
    state.handlers->restored((const tb_day_total_t *)state.totals.data,
                             state.totals.len / sizeof(tb_day_total_t));
    tb_buf_free(&state.totals);
}

static void on_stored(uint64_t number) {
    TB_LIST_EACH (link, &state.unstored) {
        unstored_t *each = TB_OWNER(link, unstored_t, link);
        if (each->change.number > number)
            break;
        tb_list_remove(link);
        state.unstored_count--;
        free(each);
    }
    state.handlers->stored(number);
}

static void on_shared(tb_str_t body) {
    tb_shared_scope_t scope;
    memcpy(&scope, body.ptr, sizeof scope);
    tb_buf_t totals = {0}; /* Aligned, which the body is not. */
    tb_buf_add(&totals, tb_str_skip(body, sizeof scope));
    state.handlers->shared(&scope, (const tb_shared_total_t *)totals.data,
                           totals.len / sizeof(tb_shared_total_t));
    tb_buf_free(&totals);
}

void tb_spending_client_on_reply(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    if (msg->type == TB_IPC_SPENDING_TOTAL) {
        tb_buf_add(&state.totals, msg->body);
    } else if (msg->type == TB_IPC_SPENDING_IMPORTED) {
        tb_day_total_t total;
        memcpy(&total, msg->body.ptr, sizeof total);
        if (state.is_restored) /* Otherwise the totals that are to come include it. */
            state.handlers->restored(&total, 1);
    } else if (msg->type == TB_IPC_SPENDING_SHARED) {
        on_shared(msg->body);
    } else if (msg->type == TB_IPC_SPENDING_REFUSED) {
        state.handlers->refused(msg->id);
    } else if (msg->type == TB_IPC_SPENDING_FAILED) {
        on_failed(msg->body);
    } else {
        state.pause = 0;
        state.has_dropped = false;
        if (state.is_restored)
            on_stored(msg->id);
        else
            on_restored();
    }
}
