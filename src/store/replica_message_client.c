#include "store/replica_message_client.h"

#include "core/buf.h"
#include "core/log.h"

#define LISTENERS_MAX 16

static struct {
    tb_ipc_t **worker;
    tb_replica_address_t own;
    struct {
        const char *topic;
        const tb_replica_message_handlers_t *handlers;
    } listeners[LISTENERS_MAX];
    size_t count;
} state;

void tb_replica_message_listen(const char *topic, const tb_replica_message_handlers_t *handlers) {
    if (state.count == LISTENERS_MAX)
        tb_die("replica messages have too many topics");
    state.listeners[state.count].topic = topic;
    state.listeners[state.count++].handlers = handlers;
}

void tb_replica_message_send(tb_replica_address_t to, const char *topic, tb_str_t json) {
    if (state.own == TB_NO_REPLICA)
        return;
    if (json.len > TB_REPLICA_MESSAGE_MAX) {
        tb_log(TB_ERROR, "a message about %s is too large for another replica, at %zu MiB", topic,
               json.len / TB_MIB);
        return;
    }
    tb_replica_message_header_t header = {state.own, to, ""};
    tb_str_copy(header.topic, sizeof header.topic, tb_str(topic));
    tb_buf_t body = {0};
    tb_buf_add(&body, TB_BYTES_OF(header));
    tb_buf_add(&body, json);
    tb_ipc_send(*state.worker, &(tb_ipc_msg_t){TB_IPC_REPLICA_MESSAGE, .body = tb_buf_str(&body)});
    tb_buf_free(&body);
}

static void set_address(tb_replica_address_t own) {
    const bool was_open = state.own != TB_NO_REPLICA;
    state.own = TB_NO_REPLICA;
    for (size_t i = 0; was_open && i < state.count; i++)
        if (state.listeners[i].handlers->closed)
            state.listeners[i].handlers->closed();
    state.own = own;
    for (size_t i = 0; own != TB_NO_REPLICA && i < state.count; i++)
        if (state.listeners[i].handlers->opened)
            state.listeners[i].handlers->opened(own);
}

void tb_replica_message_client_link(tb_ipc_t **worker) {
    state.worker = worker;
    set_address(TB_NO_REPLICA);
}

void tb_replica_message_client_on_message(void *unused, const tb_ipc_msg_t *msg) {
    (void)unused;
    tb_replica_message_header_t header;
    memcpy(&header, msg->body.ptr, sizeof header);
    if (msg->type == TB_IPC_REPLICA_ADDRESS) {
        set_address(header.own);
        return;
    }
    for (size_t i = 0; i < state.count; i++) {
        const tb_replica_message_handlers_t *handlers = state.listeners[i].handlers;
        if (msg->type == TB_IPC_REPLICA_ADDRESS_GONE && handlers->gone)
            handlers->gone(header.other);
        else if (msg->type == TB_IPC_REPLICA_MESSAGE && handlers->received &&
                 strncmp(header.topic, state.listeners[i].topic, sizeof header.topic) == 0)
            handlers->received(header.other, tb_str_skip(msg->body, sizeof header));
    }
}
