#include "server/shared_inbox.h"

#include "store/inbox_client.h"
#include "store/replica_message_client.h"

static tb_inbox_sharing_t *sharing;

static void send_message(tb_replica_address_t to, tb_str_t json) {
    tb_replica_message_send(to, TB_INBOX_TOPIC, json);
}

static void on_message(tb_replica_address_t from, tb_str_t json) {
    tb_inbox_sharing_receive(sharing, from, json);
}

static void on_opened(tb_replica_address_t own) {
    tb_inbox_sharing_set_address(sharing, own);
}

static void on_closed(void) {
    tb_inbox_sharing_set_address(sharing, TB_NO_REPLICA);
}

static void on_gone(tb_replica_address_t other) {
    tb_inbox_sharing_address_gone(sharing, other);
}

static void on_lease(int64_t term, tb_ms_t until) {
    tb_leader_set_lease(sharing->leader, term, until);
}

static void on_outdated(void) {
    tb_leader_forget(sharing->leader);
}

const tb_inbox_sharing_ops_t tb_shared_inbox_ops = {.send_message = send_message,
                                                    .give_up_lock = tb_inbox_client_give_up_lock};

void tb_shared_inbox_start(tb_engine_t *engine) {
    static const tb_replica_message_handlers_t message_handlers = {
        .received = on_message, .opened = on_opened, .closed = on_closed, .gone = on_gone};
    static const tb_inbox_lock_handlers_t lock_handlers = {.leased = on_lease,
                                                           .outdated = on_outdated};
    sharing = tb_engine_inbox_sharing(engine);
    tb_replica_message_listen(TB_INBOX_TOPIC, &message_handlers);
    tb_inbox_client_want_lock(&lock_handlers);
}
