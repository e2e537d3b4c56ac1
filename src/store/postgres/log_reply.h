/* The LOG_REPLY to a READ or an APPEND (store/protocol.h). */
#pragma once

#include "store/protocol.h"

/* A message with room for the reply's header. Lines may be added to it. */
tb_buf_t tb_pg_log_reply_new(void);
/* Sends and frees `message`. `cause` is read only for a status that has one. */
void tb_pg_log_reply_send(uint64_t id, const char *name, tb_log_reply_t header, tb_buf_t *message,
                          const tb_err_t *cause);
