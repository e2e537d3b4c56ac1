#include "inbox/mail.h"

tb_buf_t *tb_inbox_mail_begin(tb_inbox_mail_t *mail, const char *type, const tb_id_t *epoch,
                              uint64_t number) {
    tb_buf_t *out = &mail->draft;
    tb_json_open_document(out);
    tb_json_add_cstring(out, "type", type);
    tb_json_add_cstring(out, "epoch", epoch->hex);
    tb_json_add_uint(out, "number", number);
    return out;
}

void tb_inbox_mail_send(tb_inbox_mail_t *mail, tb_mailbox_t to) {
    tb_json_close_object(&mail->draft);
    const bool can_send = mail->own != TB_NO_MAILBOX && to != TB_NO_MAILBOX;
    if (can_send && to != mail->own)
        mail->send(to, tb_buf_str(&mail->draft));
    if (can_send && (to == mail->own || to == TB_ALL_OTHER_MAILBOXES)) {
        tb_buf_add(&mail->to_self, TB_BYTES_OF(mail->draft.len));
        tb_buf_add(&mail->to_self, tb_buf_str(&mail->draft));
        tb_host_wake_soon(mail->host);
    }
    tb_buf_free(&mail->draft);
}

void tb_inbox_mail_receive_own(tb_inbox_mail_t *mail,
                               void (*receive)(void *ctx, tb_mailbox_t from, tb_str_t json),
                               void *ctx) {
    while (mail->to_self.len > 0) {
        tb_buf_t batch = mail->to_self;
        mail->to_self = (tb_buf_t){0};
        for (size_t at = 0, len; at < batch.len; at += sizeof len + len) {
            memcpy(&len, batch.data + at, sizeof len);
            receive(ctx, mail->own, (tb_str_t){batch.data + at + sizeof len, len});
        }
        tb_buf_free(&batch);
    }
}

void tb_inbox_mail_set_mailbox(tb_inbox_mail_t *mail, tb_mailbox_t own) {
    mail->own = own;
    tb_buf_free(&mail->to_self);
}
