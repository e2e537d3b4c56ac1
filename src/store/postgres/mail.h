/* The log worker's part of the mail between replicas. store/mail_client.h says what it promises.
 *
 * A mail is a row of the table `mail` until its receiver has taken it, and NOTIFY wakes the
 * receiver. A statement or a command that has no mailbox sends one to all replicas, in its own
 * transaction, with the SQL function mail_to_all(topic text, json bytea). */
#pragma once

#include "process/ipc.h"
#include "store/mailbox.h"

/* Keeps `server`, which points to the worker's link to the server. */
void tb_pg_mail_start(tb_ipc_t **server);
void tb_pg_mail_stop(void);
/* A new server has been linked. It gets a new mailbox. */
void tb_pg_mail_restart(void);
void tb_pg_mail_on_send(void *unused, const tb_ipc_msg_t *msg);
tb_mailbox_t tb_pg_mail_own_mailbox(void); /* TB_NO_MAILBOX while none is open. */
