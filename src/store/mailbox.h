/* What both ends of the mail between replicas share (mail_client.h, postgres/mail.h). */
#pragma once

#include "core/mem.h"

#include <stdint.h>

/* A positive number that no other mailbox of the database has had. */
typedef int64_t tb_mailbox_t;

#define TB_NO_MAILBOX ((tb_mailbox_t)0)
#define TB_ALL_OTHER_MAILBOXES ((tb_mailbox_t)-1)

#define TB_MAIL_TOPIC_SIZE 32
#define TB_MAIL_MAX (128 * TB_MIB) /* Of one mail's JSON. */

/* The start of the body of each message about mail between the server and the log worker.
 *
 *   MAIL           either way; the JSON follows. `other` is the receiver or the sender.
 *   MAILBOX        from the worker: `own` has opened, or is TB_NO_MAILBOX if the last has closed.
 *   MAILBOX_GONE   from the worker: `other` has closed. */
typedef struct {
    tb_mailbox_t own, other;
    char topic[TB_MAIL_TOPIC_SIZE];
} tb_mail_header_t;
