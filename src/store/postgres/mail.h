/* The log worker's part of the mail between replicas. store/mail_client.h says what it promises.
 *
 * A mail is a row of the table `mail` until its receiver has taken it, and NOTIFY wakes the
 * receiver. A statement or a command that has no mailbox sends one to all replicas, in its own
 * transaction, with the SQL function mail_to_all(topic text, json bytea). */
#pragma once

#include "store/postgres/worker.h"

extern const tb_pg_part_t tb_pg_mail_part;
