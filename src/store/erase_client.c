#include "store/erase_client.h"

#include "core/buf.h"
#include "core/list.h"

#include <stdlib.h>

typedef struct {
    tb_link_t link;
    uint64_t tag;
    tb_buf_t body;
} request_t;

static struct {
    const tb_erase_client_handlers_t *handlers;
    tb_ipc_t *const *worker; /* NULL until there has been a link. */
    tb_list_t unanswered;    /* The worker answers in order. */
} state = {.unanswered = {{&state.unanswered.ends, &state.unanswered.ends}}};

void tb_erase_client_init(const tb_erase_client_handlers_t *handlers) {
    state.handlers = handlers;
}

static void transmit(const request_t *request) {
    if (state.worker)
        tb_ipc_send(*state.worker,
                    &(tb_ipc_msg_t){TB_IPC_ERASE_LOGS, .body = tb_buf_str(&request->body)});
}

void tb_erase_client_send(uint64_t tag, tb_erasure_kind_t kind, const tb_erasure_target_t *targets,
                          size_t count) {
    request_t *request = tb_alloc(sizeof *request);
    request->tag = tag;
    const uint8_t kind_byte = (uint8_t)kind;
    tb_buf_add(&request->body, TB_BYTES_OF(kind_byte));
    tb_buf_add(&request->body, (tb_str_t){(const char *)targets, count * sizeof *targets});
    tb_list_append(&state.unanswered, &request->link);
    transmit(request);
}

void tb_erase_client_report_ready(uint64_t tag, bool was_in_use) {
    tb_ipc_send(*state.worker,
                &(tb_ipc_msg_t){TB_IPC_ERASURE_READY, .id = tag, .body = TB_BYTES_OF(was_in_use)});
}

void tb_erase_client_link(tb_ipc_t *const *worker) {
    if (state.worker && state.handlers)
        state.handlers->ended(0); /* The new worker names those that are still under way. */
    state.worker = worker;
    TB_LIST_EACH (link, &state.unanswered)
        transmit(TB_OWNER(link, request_t, link));
}

void tb_erase_client_on_reply(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    tb_link_t *first = tb_list_first(&state.unanswered);
    if (!first)
        return;
    request_t *request = TB_OWNER(first, request_t, link);
    tb_list_remove(first);
    if (request->tag != 0)
        state.handlers->erased(request->tag, msg->body);
    tb_buf_free(&request->body);
    free(request);
}

void tb_erase_client_on_idle(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    state.handlers->found_idle((const tb_erasure_target_t *)msg->body.ptr,
                               msg->body.len / sizeof(tb_erasure_target_t));
}

void tb_erase_client_on_begun(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    const tb_erasure_target_t *target = (const tb_erasure_target_t *)msg->body.ptr;
    if (tb_conversation_id_valid((tb_str_t){target->id, strnlen(target->id, sizeof target->id)}))
        state.handlers->begun(msg->id, target->id);
}

void tb_erase_client_on_ended(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    state.handlers->ended(msg->id);
    tb_ipc_send(*state.worker, &(tb_ipc_msg_t){TB_IPC_ERASURE_ENDED, .id = msg->id});
}
