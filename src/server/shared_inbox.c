#include "server/shared_inbox.h"

#include "store/inbox_client.h"
#include "store/mail_client.h"

static tb_inbox_sharing_t *sharing;

static void send_mail(tb_mailbox_t to, tb_str_t json) {
    tb_mail_send(to, TB_INBOX_MAIL_TOPIC, json);
}

static void on_mail(tb_mailbox_t from, tb_str_t json) {
    tb_inbox_sharing_receive(sharing, from, json);
}

static void on_opened(tb_mailbox_t own) {
    tb_inbox_sharing_set_mailbox(sharing, own);
}

static void on_closed(void) {
    tb_inbox_sharing_set_mailbox(sharing, TB_NO_MAILBOX);
}

static void on_gone(tb_mailbox_t other) {
    tb_leader_mailbox_gone(sharing->leader, other);
}

static void on_lease(int64_t term, tb_ms_t until) {
    tb_leader_set_lease(sharing->leader, term, until);
}

static void on_outdated(void) {
    tb_leader_forget(sharing->leader);
}

const tb_inbox_sharing_ops_t tb_shared_inbox_ops = {.send_mail = send_mail,
                                                    .give_up_lock = tb_inbox_client_give_up_lock};

void tb_shared_inbox_start(tb_engine_t *engine) {
    static const tb_mail_handlers_t mail_handlers = {
        .received = on_mail, .opened = on_opened, .closed = on_closed, .gone = on_gone};
    static const tb_inbox_lock_handlers_t lock_handlers = {.leased = on_lease,
                                                           .outdated = on_outdated};
    sharing = tb_engine_inbox_sharing(engine);
    tb_mail_listen(TB_INBOX_MAIL_TOPIC, &mail_handlers);
    tb_inbox_client_want_lock(&lock_handlers);
}
