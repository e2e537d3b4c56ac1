#include "store/inbox_client.h"

#include "core/list.h"
#include "core/loop.h"
#include "store/protocol.h"

#include <stdlib.h>
#include <string.h>

#define FIRST_PAUSE 100
#define LONGEST_PAUSE (10 * TB_SECOND)

typedef struct {
    tb_link_t link;
    uint64_t number;
    size_t len;
    char changes[];
} unstored_t;

typedef struct {
    tb_link_t link;
    uint64_t id;
    char key[TB_INBOX_KEY_SIZE];
} fetch_t;

static struct {
    const tb_inbox_client_handlers_t *handlers;
    tb_ipc_t **worker;
    bool is_restored, is_pausing;
    tb_buf_t contents; /* The parts of the file that have been read so far. */
    tb_list_t unstored;
    tb_list_t fetches; /* Only the first is asked for, so the worker holds one value at a time. */
    uint64_t last_fetch_id;
    tb_timer_t *retry;
    tb_ms_t pause;
    const tb_inbox_lock_handlers_t *lock_handlers; /* NULL with a history in files. */
    bool wants_lock, lacks_lock;
    int64_t term; /* In which the inbox is read, or 0. */
} state;

static void transmit(const unstored_t *each) {
    tb_ipc_send(*state.worker, &(tb_ipc_msg_t){TB_IPC_INBOX_WRITE, .id = each->number,
                                               .body = {each->changes, each->len}});
}

static fetch_t *first_fetch(void) {
    tb_link_t *first = tb_list_first(&state.fetches);
    return first ? TB_OWNER(first, fetch_t, link) : NULL;
}

static void transmit_fetch(void) {
    const fetch_t *fetch = first_fetch();
    if (fetch && !state.lacks_lock)
        tb_ipc_send(*state.worker, &(tb_ipc_msg_t){TB_IPC_INBOX_FETCH, .id = fetch->id,
                                                   .body = tb_str(fetch->key)});
}

/* Nothing is written before the file has been read, or the server would restore its own new
 * changes. */
static void transmit_all(void *unused) {
    (void)unused;
    state.is_pausing = false;
    if (state.lacks_lock)
        return;
    if (!state.is_restored) {
        state.contents.len = 0;
        tb_ipc_send(*state.worker, &(tb_ipc_msg_t){.type = TB_IPC_INBOX_READ});
        return;
    }
    TB_LIST_EACH (link, &state.unstored)
        transmit(TB_OWNER(link, unstored_t, link));
    transmit_fetch();
}

void tb_inbox_client_init(const tb_inbox_client_handlers_t *handlers) {
    state.handlers = handlers;
    state.retry = tb_timer_new(transmit_all, NULL);
    tb_list_init(&state.unstored);
    tb_list_init(&state.fetches);
}

/* ---- The lock ---- */

static void forget_inbox(void) {
    TB_LIST_EACH (link, &state.unstored)
        free(TB_OWNER(link, unstored_t, link));
    TB_LIST_EACH (link, &state.fetches)
        free(TB_OWNER(link, fetch_t, link));
    tb_list_init(&state.unstored);
    tb_list_init(&state.fetches);
    tb_buf_free(&state.contents);
    state.is_restored = false;
    state.term = 0;
    state.lock_handlers->outdated();
}

static void ask_for_lock(void) {
    state.lacks_lock = true;
    state.lock_handlers->leased(0, 0);
    if (state.wants_lock)
        tb_ipc_send(*state.worker,
                    &(tb_ipc_msg_t){TB_IPC_INBOX_LOCK, .body = TB_BYTES_OF(state.term)});
}

void tb_inbox_client_on_lock(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    tb_inbox_lock_t lock;
    memcpy(&lock, msg->body.ptr, sizeof lock);
    if (!state.wants_lock)
        return;
    if (lock.lease_end == 0) {
        if (lock.term != 0 && lock.term != state.term)
            forget_inbox();
        ask_for_lock();
        return;
    }
    state.term = lock.term;
    if (state.lacks_lock) {
        state.lacks_lock = false;
        transmit_all(NULL);
    }
    state.lock_handlers->leased(lock.term, lock.lease_end);
}

void tb_inbox_client_want_lock(const tb_inbox_lock_handlers_t *handlers) {
    state.lock_handlers = handlers;
    state.wants_lock = state.lacks_lock = true;
}

void tb_inbox_client_give_up_lock(void) {
    state.wants_lock = false;
    state.lacks_lock = true;
    if (state.worker)
        tb_ipc_send(*state.worker, &(tb_ipc_msg_t){.type = TB_IPC_INBOX_LOCK});
    forget_inbox();
}

/* ---- Requests ---- */

void tb_inbox_client_link(tb_ipc_t **worker) {
    state.worker = worker;
    tb_timer_clear(state.retry);
    if (state.lock_handlers)
        ask_for_lock();
    transmit_all(NULL);
}

void tb_inbox_client_write(uint64_t number, tb_str_t changes) {
    unstored_t *each = tb_alloc(sizeof *each + changes.len);
    each->number = number;
    each->len = changes.len;
    memcpy(each->changes, changes.ptr, changes.len);
    tb_list_append(&state.unstored, &each->link);
    if (state.is_restored && !state.is_pausing && !state.lacks_lock)
        transmit(each);
}

void tb_inbox_client_fetch(tb_str_t key) {
    fetch_t *fetch = tb_alloc(sizeof *fetch);
    fetch->id = ++state.last_fetch_id;
    tb_str_copy(fetch->key, sizeof fetch->key, key);
    tb_list_append(&state.fetches, &fetch->link);
    if (fetch == first_fetch())
        transmit_fetch();
}

void tb_inbox_client_on_value(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    fetch_t *fetch = first_fetch();
    if (!fetch || fetch->id != msg->id)
        return; /* It was asked for twice. */
    tb_list_remove(&fetch->link);
    transmit_fetch();
    state.handlers->fetched(tb_str(fetch->key), msg->body);
    free(fetch);
}

static void on_failed(tb_str_t cause) {
    if (state.is_pausing)
        return;
    if (state.pause == 0)
        tb_log(TB_ERROR, "%.*s; check the volume, since chat messages wait until this works",
               TB_FMT(cause));
    state.is_pausing = true;
    state.pause = tb_backoff(state.pause, FIRST_PAUSE, LONGEST_PAUSE);
    tb_timer_set(state.retry, state.pause);
}

static void on_part_read(tb_str_t part) {
    tb_buf_add(&state.contents, part);
    if (part.len == TB_INBOX_PART_SIZE) {
        const uint64_t offset = state.contents.len;
        tb_ipc_send(*state.worker, &(tb_ipc_msg_t){TB_IPC_INBOX_READ, .body = TB_BYTES_OF(offset)});
        return;
    }
    state.is_restored = true;
    transmit_all(NULL);
    state.handlers->restored(tb_buf_str(&state.contents));
    tb_buf_free(&state.contents);
}

void tb_inbox_client_on_reply(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    if (state.lacks_lock)
        return;
    if (msg->type == TB_IPC_REFUSED) {
        on_failed(msg->body);
        return;
    }
    state.pause = 0;
    if (msg->id > 0) {
        /* Only the oldest changes can be acknowledged: a later success does not cover changes that
         * were refused. */
        tb_link_t *first = tb_list_first(&state.unstored);
        if (!first || TB_OWNER(first, unstored_t, link)->number != msg->id)
            return;
        tb_list_remove(first);
        free(TB_OWNER(first, unstored_t, link));
        state.handlers->stored(msg->id);
    } else if (!state.is_restored) {
        on_part_read(msg->body);
    }
}
