/* Mail is how the servers of two replicas talk. They never call each other: a mail goes through the
 * sender's log worker, the database, and the receiver's log worker (postgres/mail.h).
 *
 * Each server has a mailbox, which lasts as long as the server and its log worker's database
 * session both do. Like a TCP connection, a mailbox loses and reorders nothing for as long as it is
 * open. Once it has closed, any mail that was on its way from it or to it may be lost, and the
 * server gets a new mailbox with a new number as soon as the database answers again. So whatever
 * one replica remembers for another, it forgets in `gone`, and the other sends it again in `opened`.
 *
 * A mail has a topic and a JSON object. Replicas of two versions run together during an upgrade, so
 * a mail with an unknown topic is ignored, and a handler must ignore members that it does not know.
 *
 * With the file store no mailbox ever opens, and tb_mail_send does nothing. No handler is called
 * from inside a function of this file. */
#pragma once

#include "process/ipc.h"
#include "store/mailbox.h"

/* Each is optional. */
typedef struct {
    /* Borrows `json`. `from` is TB_NO_MAILBOX if a command or a statement sent the mail. */
    void (*received)(tb_mailbox_t from, tb_str_t json);
    void (*opened)(tb_mailbox_t own);
    void (*closed)(void);
    /* Another replica's mailbox has closed. This comes after the last mail from it, about a second
     * after PostgreSQL has ended its session. It may name a mailbox that never sent anything. */
    void (*gone)(tb_mailbox_t other);
} tb_mail_handlers_t;

/* Keeps both pointers. A topic has one listener. */
void tb_mail_listen(const char *topic, const tb_mail_handlers_t *handlers);
/* Copies `json`. `to` may be TB_ALL_OTHER_MAILBOXES. The mail is dropped if this server has no open
 * mailbox, or if `to` has closed. */
void tb_mail_send(tb_mailbox_t to, const char *topic, tb_str_t json);

/* For store/client.c, which owns the connection to the worker. */
void tb_mail_client_link(tb_ipc_t **worker);
void tb_mail_client_on_message(void *unused, const tb_ipc_msg_t *msg);
