#include "store/lookup.h"

#include "core/list.h"
#include "core/log.h"
#include "core/loop.h"
#include "store/answer_line.h"
#include "store/protocol.h"

#include <stdlib.h>

struct tb_lookup {
    tb_link_t link;
    uint64_t id;
    tb_lookup_done_t *done;
    void *ctx;
    tb_timer_t *overdue;
    size_t count;
    tb_answer_key_t keys[];
};

static struct {
    tb_ipc_t *const *worker;
    tb_list_t waiting;
    uint64_t last_id;
} state;

void tb_lookup_init(tb_ipc_t *const *worker) {
    state.worker = worker;
    tb_list_init(&state.waiting);
}

static void transmit(const tb_lookup_t *lookup) {
    const tb_str_t keys = {(const char *)lookup->keys, lookup->count * sizeof *lookup->keys};
    tb_ipc_send(*state.worker, &(tb_ipc_msg_t){TB_IPC_LOOKUP, .id = lookup->id, .body = keys});
}

void tb_lookup_resend(void) {
    TB_LIST_EACH (link, &state.waiting)
        transmit(TB_OWNER(link, tb_lookup_t, link));
}

static void finish(tb_lookup_t *lookup, const char *conversation) {
    tb_lookup_done_t *done = lookup->done;
    void *ctx = lookup->ctx;
    tb_lookup_cancel(lookup);
    done(ctx, conversation);
}

static void on_overdue(void *lookup) {
    tb_log(TB_ERROR,
           "the log worker did not look up an answer within %g s; check the volume of history.dir",
           TB_SECONDS(TB_STORE_REPLY_LIMIT));
    finish(lookup, NULL);
}

void tb_lookup_on_reply(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    tb_lookup_reply_t reply;
    memcpy(&reply, msg->body.ptr, sizeof reply);
    /* Replies come in order, so this is nearly always the first. */
    TB_LIST_EACH (link, &state.waiting) {
        tb_lookup_t *lookup = TB_OWNER(link, tb_lookup_t, link);
        if (lookup->id == msg->id) {
            finish(lookup, reply.has_failed ? NULL : reply.conversation);
            return;
        }
    }
}

tb_lookup_t *tb_lookup_start(tb_str_t client, const tb_answer_key_t *keys, size_t count,
                             tb_lookup_done_t *done, void *ctx) {
    tb_lookup_t *lookup = tb_alloc(sizeof *lookup + count * sizeof *keys);
    *lookup = (tb_lookup_t){.id = ++state.last_id,
                            .done = done,
                            .ctx = ctx,
                            .overdue = tb_timer_new(on_overdue, lookup),
                            .count = count};
    for (size_t i = 0; i < count; i++)
        lookup->keys[i] = tb_answer_key_for_client(client, &keys[i]);
    tb_list_append(&state.waiting, &lookup->link);
    tb_timer_set(lookup->overdue, TB_STORE_REPLY_LIMIT);
    transmit(lookup);
    return lookup;
}

void tb_lookup_cancel(tb_lookup_t *lookup) {
    if (!lookup)
        return;
    tb_list_remove(&lookup->link);
    tb_timer_free(lookup->overdue);
    free(lookup);
}
